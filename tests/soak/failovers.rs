//! Failovers, as the sentinels report them. On a starved machine they make some unasked.

use std::collections::HashMap;

use jiff::tz::TimeZone;
use jiff::{Timestamp, civil};

use crate::history::{Harm, Micros, Recorder};
use crate::support::eventually;
use crate::support::redis::{Port, Redis, Sentinel};

#[derive(Default)]
pub struct Failovers {
    /// For each sentinel's port, how many of the promotions in its log are known.
    known: HashMap<u16, usize>,
}

impl Failovers {
    /// Records the failovers since the last call as one fault, which lasts until `redis` has its
    /// roles right and its replica in step again. `harmed` is when a fault began that has just ended.
    pub async fn mend(&mut self, redis: &mut Sentinel, history: &Recorder, harmed: Option<Micros>) {
        let mut began = self.news(redis, history).await;
        if began.or(harmed).is_none() {
            return;
        }
        let mut has_swapped = false;
        loop {
            if has_failed_over(redis).await {
                redis.rejoin().await;
                has_swapped = true;
            }
            let Some(another) = self.news(redis, history).await else { break };
            began = began.into_iter().chain([another]).min();
        }
        assert!(began.is_some() || !has_swapped, "no sentinel has logged the failover");
        if let Some(began) = began {
            history.fault(Harm::Failover, harmed.map_or(began, |harmed| harmed.min(began)));
        }
    }

    /// When the primary fell silent, before the first promotion that was not known.
    async fn news(&mut self, redis: &Sentinel, history: &Recorder) -> Option<Micros> {
        let mut silences = Vec::new();
        for sentinel in &redis.sentinels {
            let promotions = promotions(&sentinel.log());
            let known = self.known.insert(sentinel.port.number, promotions.len()).unwrap_or(0);
            if let Some(&given_up) = promotions.get(known) {
                let patience = view(sentinel).await["down-after-milliseconds"].clone();
                let age = Timestamp::now().duration_since(given_up).as_micros() as Micros;
                let age = age + 1_000 * patience.parse::<Micros>().unwrap();
                silences.push(history.now().saturating_sub(age));
            }
        }
        silences.into_iter().min()
    }
}

/// For each replica that this sentinel set about promoting, when it had given up on the primary.
/// A suspicion or an election that came to nothing does not count.
fn promotions(log: &str) -> Vec<Timestamp> {
    let (mut given_up, mut promotions) = (None, Vec::new());
    for line in log.lines() {
        if line.contains(" +sdown master ") {
            given_up = Some(line);
        } else if line.contains(" +failover-state-send-slaveof-noone ") {
            promotions.push(time_of(given_up.unwrap_or(line)));
        }
    }
    promotions
}

/// A line begins as in `77:X 02 Jan 2026 15:04:05.678 # `, and is in UTC.
fn time_of(line: &str) -> Timestamp {
    let words: Vec<_> = line.split(' ').skip(1).take(4).collect();
    let time = civil::DateTime::strptime("%d %b %Y %H:%M:%S%.f", words.join(" ")).unwrap();
    TimeZone::UTC.to_timestamp(time).unwrap()
}

async fn view(sentinel: &Redis) -> HashMap<String, String> {
    sentinel.query(&["SENTINEL", "MASTER", "main"]).await
}

/// Waits until the sentinels have agreed on a healthy primary. If it is the old one, its replica
/// is in step again.
async fn has_failed_over(redis: &Sentinel) -> bool {
    let mut is_promoted = false;
    eventually("the sentinels are at rest", async || {
        let mut views = Vec::new();
        for sentinel in &redis.sentinels {
            let primary = view(sentinel).await;
            views.push((primary["flags"] == "master").then(|| primary["port"].clone()));
        }
        let all_name =
            |port: &Port| views.iter().all(|view| *view == Some(port.number.to_string()));
        is_promoted = all_name(&redis.replica.port);
        let info = redis.primary.try_query::<String>(&["INFO", "replication"]).await;
        is_promoted
            || all_name(&redis.primary.port) && info.is_ok_and(|it| it.contains("state=online"))
    })
    .await;
    is_promoted
}

#[cfg(test)]
mod tests {
    use rustix::process::Signal;

    use super::*;
    use crate::history::{self, Event, Fault, SECOND};

    #[test]
    fn only_a_promotion_counts() {
        let doubt = "7:X 02 Jan 2026 15:04:05.678 # +sdown master main 127.0.0.1 1\n\
                     7:X 02 Jan 2026 15:04:05.778 # +try-failover master main 127.0.0.1 1\n\
                     7:X 02 Jan 2026 15:04:06.000 # +sdown slave 127.0.0.1:2 127.0.0.1 2\n";
        assert_eq!(promotions(doubt), []);
        let deed = "7:X 02 Jan 2026 15:04:07.000 * +failover-state-send-slaveof-noone slave 2";
        assert_eq!(promotions(&[doubt, deed].concat()), [time_of(doubt)]);
    }

    #[tokio::test]
    async fn a_failover_that_nobody_ordered_is_recorded_once_from_its_start() {
        let file = tempfile::NamedTempFile::new().unwrap();
        let (history, mut failovers) = (Recorder::create(file.path()), Failovers::default());
        let mut redis = Sentinel::start().await;
        let replica = redis.replica.port.number;
        failovers.mend(&mut redis, &history, Some(0)).await;
        redis.primary.signal(Signal::STOP);
        redis.promoted().await;
        let promoted = history.now();
        redis.primary.signal(Signal::CONT);
        for _ in 0..2 {
            failovers.mend(&mut redis, &history, None).await;
        }
        history.flush();
        let events: Vec<_> = history::read(file.path()).collect();
        let [Event::Fault(Fault { harm: Harm::Failover, span })] = &events[..] else {
            panic!("{events:?}");
        };
        assert!(
            (1..=promoted - 2 * SECOND).contains(&span.from) && promoted <= span.to,
            "{span:?}"
        );
        assert_eq!(redis.primary.port.number, replica);
    }
}
