//! Stalls that other work on the machine inflicts. They are measured beside the servers, so that
//! a server cannot excuse its own delays.

use std::os::unix::fs::FileExt;
use std::sync::Arc;
use std::thread::JoinHandle;
use std::time::Duration;

use crate::history::{Harm, Micros, SECOND};
use crate::load::Run;

const PAUSE: Duration = Duration::from_millis(50);
/// A few such syncs in a row use up the second that the checker allows.
const STALL: Micros = SECOND / 4;

/// Syncs a file on the servers' disk until the run is over.
pub fn watch(run: Arc<Run>) -> JoinHandle<()> {
    let file = tempfile::tempfile().unwrap();
    std::thread::spawn(move || {
        while !run.is_over() {
            let from = run.history.now();
            file.write_all_at(&from.to_be_bytes(), 0).and_then(|()| file.sync_all()).unwrap();
            std::thread::sleep(PAUSE);
            if run.history.now() - from > STALL + PAUSE.as_micros() as Micros {
                run.history.fault(Harm::Stall, from);
            }
        }
    })
}
