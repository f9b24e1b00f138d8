//! How fast the senders go. Servers that are given more than the machine can do hold everything
//! for seconds, with no fault to explain it, so the load follows what they can take.

use std::time::Duration;

use crate::history::{Micros, SECOND};

/// An answer that takes longer means that work is piling up.
const PROMPT: Micros = SECOND / 8;
const LONGEST: Micros = 2 * SECOND;

/// The mean pause of a sender between two requests.
pub struct Pace {
    pause: Micros,
    changed: Micros,
}

impl Default for Pace {
    fn default() -> Self {
        Self { pause: SECOND / 2, changed: 0 }
    }
}

impl Pace {
    pub fn pause(&self) -> Duration {
        Duration::from_micros(self.pause)
    }

    /// Learns from a request that was sent at `from`, unless the pace has changed since.
    pub fn note(&mut self, from: Micros, now: Micros) {
        if from >= self.changed {
            let is_slow = now - from > PROMPT;
            let pause =
                if is_slow { self.pause * 3 / 2 + SECOND / 100 } else { self.pause * 9 / 10 };
            *self = Self { pause: pause.min(LONGEST), changed: now };
        }
    }
}
