use futures_util::FutureExt;

use super::*;

fn queue(name: &str) -> QueueName {
    QueueName::new(name).unwrap()
}

fn is_woken(taker: &mut Taker) -> bool {
    taker.woken().now_or_never().is_some()
}

#[test]
fn a_job_wakes_the_longest_waiting_taker_that_wants_it() {
    let (signals, q) = (Signals::default(), [queue("q")]);
    let labels = [Some("other".to_owned()), Some("mine".to_owned()), None];
    let mut takers = labels.each_ref().map(|label| signals.join(&q, label));
    signals.ready(&q[0], &labels[1], 1);
    assert_eq!(takers.each_mut().map(is_woken), [false, true, false]);
    signals.ready(&q[0], &None, 5);
    assert_eq!(takers.each_mut().map(is_woken), [false, false, true]);
}

#[test]
fn a_wake_up_is_passed_on_unless_it_was_used() {
    let (signals, queues) = (Signals::default(), [queue("a"), queue("b")]);
    for (took, passed_on) in [(None, true), (Some(0), true), (Some(1), false)] {
        let mut first = signals.join(&queues, &None);
        let mut second = signals.join(&queues[1..], &None);
        signals.ready(&queues[1], &None, 1);
        if let Some(index) = took {
            assert!(is_woken(&mut first));
            first.took(&queues[index], &None);
        }
        drop(first);
        assert_eq!(is_woken(&mut second), passed_on);
    }
    assert!(signals.awaited_queues().is_empty());
}

#[test]
fn a_taker_that_rejoins_is_woken_for_a_job_that_nobody_else_wants() {
    let (signals, queues) = (Signals::default(), [queue("a"), queue("b")]);
    let labelled = Some("label".to_owned());
    for second in [Some((&queues[1], &labelled)), Some((&queues[0], &None)), None] {
        let mut wide = signals.join(&queues, &None);
        let mut narrow = signals.join(&queues[..1], &labelled);
        signals.ready(&queues[0], &labelled, 1);
        if let Some((queue, label)) = second {
            signals.ready(queue, label, 1);
        }
        wide.rejoin();
        assert_eq!([is_woken(&mut wide), is_woken(&mut narrow)], [second.is_some(), true]);
    }
}

/// Only a tick can find that the wall clock has been stepped past a deadline.
#[tokio::test(start_paused = true)]
async fn a_distant_deadline_is_looked_at_every_few_seconds() {
    let (signals, start) = (Signals::default(), Instant::now());
    signals.timer(Duration::from_secs(600));
    signals.timer_due().await;
    assert!(start.elapsed() < Duration::from_secs(5));
}
