//! Doctored histories: each rule fails when it should, and each excuse needs its fault.

use super::Violation::*;
use super::*;
use crate::history::Outcome::*;
use crate::history::{CallEvent, Ended, Fault, Harm, Limits, Piece, SECOND, Span, Tick, Totals};

const KEY: &str = "key?token=t";

fn span(from: u64, to: u64) -> Span {
    Span { from: from * SECOND, to: to * SECOND }
}

/// Every message is sent in the tenth second.
fn sent(id: u64, way: Way, outcome: Outcome) -> Event {
    Event::Sent(Sent { id, way, to: KEY.into(), digest: 7, span: span(10, 10), outcome })
}

fn copy(second: u64) -> Received {
    Received { id: 1, at: KEY.into(), digest: 7, time: second * SECOND, ..Received::default() }
}

fn numbered(number: u64, second: u64) -> Received {
    Received { number: Some(number), ..copy(second) }
}

/// The first message on a socket.
fn on_socket(session: u64, second: u64) -> Event {
    Event::Received(Received { socket: Some((session, 0)), ..copy(second) })
}

fn ended(session: u64, second: u64, confirmed: u64, broken: bool) -> Event {
    let (at, span) = (KEY.into(), span(0, second));
    Event::Ended(Ended { session, at, node: 0, span, confirmed, broken, sent_away: false })
}

fn fault(harm: Harm, second: u64) -> Event {
    Event::Fault(Fault { harm, span: span(second, second) })
}

fn leased(attempt: u64, second: u64) -> Event {
    let leased_until = Some((second + 2) * SECOND);
    Event::Received(Received { leased_until, ..numbered(attempt, second) })
}

fn settled(attempt: u64, is_ack: bool, outcome: Outcome) -> Event {
    Event::Settled(Settled {
        id: 1,
        attempt,
        lease: 0,
        is_ack,
        from: 10 * SECOND,
        time: 10 * SECOND,
        outcome,
    })
}

#[track_caller]
fn assert_finds(expected: &[Violation], history: &[Event], more: &[Event]) {
    let report = check([history, more].concat());
    assert_eq!(report.violations.keys().copied().collect::<Vec<_>>(), expected, "{report}");
}

#[test]
fn a_reply_arrives_whole_once_and_where_it_was_sent() {
    let (history, good) = ([sent(1, Way::Sub, Accepted)], Event::Received(copy(10)));
    assert_finds(&[], &history, std::slice::from_ref(&good));
    let elsewhere = Received { at: "key?token=other".into(), ..copy(10) };
    assert_finds(&[Misdelivered], &history, &[Event::Received(elsewhere)]);
    assert_finds(&[Damaged], &history, &[Event::Received(Received { digest: 8, ..copy(10) })]);
    assert_finds(&[Repeated], &history, &[good.clone(), good.clone()]);
    assert_finds(&[NeverSent], &[], std::slice::from_ref(&good));
    assert_finds(&[RefusedButDelivered], &[sent(1, Way::Sub, Refused)], &[good]);
}

#[test]
fn a_sub_loses_its_reply_only_to_a_fault_of_its_own() {
    let history = [sent(1, Way::Sub, Accepted), ended(5, 10, 0, true)];
    assert_finds(&[Lost], &history[..1], &[fault(Harm::KillNode(0), 10)]);
    assert_finds(&[CutOff], &history, &[fault(Harm::KillNode(1), 10)]);
    assert_finds(&[CutOff], &history, &[fault(Harm::KillClient { session: 6 }, 10)]);
    assert_finds(&[], &history, &[fault(Harm::KillClient { session: 5 }, 10)]);
    assert_finds(&[], &history, &[fault(Harm::KillNode(0), 10)]);
}

#[test]
fn only_keepalive_mode_loses_replies_with_a_node() {
    let kill = [fault(Harm::KillNode(0), 10)];
    for way in [Way::Stored, Way::ReceiptPool, Way::Replay, Way::Job, Way::Call] {
        assert_finds(&[Lost], &[sent(1, way, Accepted)], &kill);
        assert_finds(&[], &[sent(1, way, Unknown)], &[]);
    }
    assert_finds(&[Lost], &[sent(1, Way::KeepalivePool, Stored)], &kill);
    let history = [sent(1, Way::KeepalivePool, Accepted)];
    assert_finds(&[], &history, &kill);
    assert_finds(&[Lost], &history, &[fault(Harm::KillNode(0), 9)]);
    assert_finds(&[Lost], &history, &[fault(Harm::KillNode(0), 12)]);
    assert_finds(&[Lost], &history, &[fault(Harm::FillDisk, 10)]);
    let crash = [ended(5, 10, 0, true), fault(Harm::KillClient { session: 5 }, 10)];
    assert_finds(&[Lost], &history, &crash);
}

#[test]
fn a_confirmed_reply_comes_again_only_from_the_store() {
    let twice = |outcome| {
        [
            sent(1, Way::ReceiptPool, outcome),
            on_socket(5, 10),
            on_socket(6, 20),
            ended(6, 30, 1, false),
        ]
    };
    assert_finds(&[], &twice(Accepted), &[ended(5, 11, 0, false)]);
    let confirmed = [ended(5, 11, 1, false), fault(Harm::FillDisk, 10)];
    assert_finds(&[Repeated], &twice(Accepted), &confirmed);
    assert_finds(&[Repeated], &twice(Stored), &confirmed[..1]);
    assert_finds(&[], &twice(Stored), &confirmed);
}

#[test]
fn stored_replies_are_read_once_and_in_order() {
    let read = |id, second| Event::Received(Received { id, ..numbered(id, second) });
    for way in [Way::Stored, Way::Replay] {
        let history = [sent(1, way, Stored), sent(2, way, Accepted)];
        assert_finds(&[], &history, &[read(1, 11), read(2, 12)]);
        assert_finds(&[Overtook], &history, &[read(2, 11), read(1, 12)]);
        assert_finds(&[Repeated], &history, &[read(1, 11), read(2, 12), read(2, 13)]);
    }
    assert_finds(&[Lost], &[sent(1, Way::Stored, Accepted)], &[Event::Received(copy(10))]);
}

#[test]
fn a_job_comes_again_only_once_its_lease_is_over() {
    let history = [sent(1, Way::Job, Accepted), leased(1, 10), settled(2, true, Accepted)];
    assert_finds(&[], &history, &[leased(2, 12)]);
    assert_finds(&[Repeated], &history, &[leased(2, 11), fault(Harm::KillNode(0), 10)]);
    assert_finds(&[], &history, &[leased(2, 11), settled(1, false, Accepted)]);
    assert_finds(&[Repeated, TwoOutcomes], &history, &[leased(2, 20), settled(1, true, Accepted)]);
    assert_finds(&[LeaseBroken], &history, &[leased(2, 20), settled(1, true, Refused)]);

    let pushed = Event::Received(Received { socket: Some((5, 0)), lease: 5, ..numbered(1, 10) });
    let history = [sent(1, Way::Job, Accepted), pushed, leased(2, 12), settled(2, true, Accepted)];
    assert_finds(&[], &history, &[ended(5, 11, 0, false)]);
    assert_finds(&[Repeated], &history, &[ended(5, 20, 0, false)]);
    let history = [&history[..2], &[leased(1, 12), settled(1, true, Accepted)]].concat();
    assert_finds(&[], &history, &[ended(5, 11, 0, false)]);
    assert_finds(&[Repeated], &history, &[ended(5, 20, 0, false)]);
}

#[test]
fn a_job_must_be_finished_and_a_call_answered() {
    let job = [sent(1, Way::Job, Accepted), leased(1, 10)];
    assert_finds(&[Lost], &job, &[]);
    assert_finds(&[Lost], &job, &[settled(1, false, Accepted)]);
    let call = [sent(1, Way::Call, Accepted), leased(1, 10), settled(1, true, Accepted)];
    assert_finds(&[Lost], &call, &[]);
    assert_finds(&[WrongReply], &call, &[Event::Answered { id: 1, digest: 8 }]);
    assert_finds(&[], &call, &[Event::Answered { id: 1, digest: 7 }]);
}

#[test]
fn a_shutdown_explains_the_end_of_a_connection_and_no_loss() {
    let stop = [fault(Harm::StopNode(0), 10)];
    let Event::Ended(closed) = ended(5, 10, 0, false) else { unreachable!() };
    for end in [Event::Ended(Ended { sent_away: true, ..closed }), ended(5, 10, 0, true)] {
        let end = [end];
        assert_finds(&[], &end, &stop);
        assert_finds(&[CutOff], &end, &[fault(Harm::StopNode(1), 10)]);
        for way in [Way::Sub, Way::KeepalivePool, Way::AutoAck] {
            assert_finds(&[Lost], &[end[0].clone(), sent(1, way, Accepted)], &stop);
        }
    }
}

#[test]
fn a_publish_reaches_both_queues_or_neither() {
    let publish =
        |other| [sent(1, Way::Published, Unknown), sent(1 | SECOND_COPY, Way::Published, other)];
    let one_copy = [leased(1, 10), settled(1, true, Accepted)];
    assert_finds(&[], &publish(Unknown), &[]);
    assert_finds(&[Torn], &publish(Unknown), &one_copy);
    assert_finds(&[], &publish(Refused), &one_copy);
    assert_finds(&[Lost], &publish(Accepted), &one_copy);
}

#[test]
fn a_receivers_2xx_ends_a_job_unless_the_store_misses_it() {
    let posted =
        |attempt, second| Event::Received(Received { posted: true, ..numbered(attempt, second) });
    let history =
        [sent(1, Way::Webhook, Accepted), posted(1, 10), posted(2, 20), settled(2, true, Unknown)];
    let acked = || settled(1, true, Unknown);
    assert_finds(&[], &history, &[settled(1, false, Unknown)]);
    assert_finds(&[Lost], &history[..2], &[settled(1, false, Unknown)]);
    assert_finds(&[Repeated], &history, &[acked()]);
    assert_finds(&[Repeated], &history, &[acked(), fault(Harm::StopNode(0), 10)]);
    assert_finds(&[Repeated], &history, &[acked(), fault(Harm::KillNode(0), 15)]);
    assert_finds(&[], &history, &[acked(), fault(Harm::KillNode(0), 10)]);
}

#[test]
fn ack_auto_never_repeats_and_loses_one_job_to_each_broken_take() {
    let history = [sent(1, Way::AutoAck, Accepted), fault(Harm::KillNode(0), 5)];
    assert_finds(&[Repeated], &history, &[Event::Received(copy(10)), Event::Received(copy(11))]);
    assert_finds(&[Lost], &history, &[]);
    assert_finds(&[Lost], &history, &[ended(5, 9, 0, true)]);
    assert_finds(&[], &history, &[ended(5, 10, 0, true)]);
    assert_finds(&[Lost], &history, &[ended(5, 10, 0, true), sent(2, Way::AutoAck, Accepted)]);
}

#[test]
fn a_failover_undoes_only_recent_leases_and_no_ack() {
    let history =
        [sent(1, Way::Job, Accepted), leased(1, 10), leased(2, 11), settled(2, true, Accepted)];
    let failover = |second| fault(Harm::Failover, second);
    assert_finds(&[], &history, &[failover(11), settled(1, true, Refused)]);
    assert_finds(&[Repeated], &history, &[failover(12)]);
    assert_finds(&[Repeated], &history, &[fault(Harm::KillRedis, 11)]);
    assert_finds(&[Repeated, TwoOutcomes], &history, &[failover(11), settled(1, true, Accepted)]);
    assert_finds(&[Lost], &history[..2], &[failover(11)]);
}

#[test]
fn a_live_caller_may_get_nothing_but_never_anothers_reply() {
    let call = [sent(1, Way::Live, Unknown), leased(1, 10)];
    assert_finds(&[], &call, &[settled(1, true, Refused)]);
    assert_finds(&[], &call, &[leased(2, 10), Event::Answered { id: 1, digest: 7 }]);
    assert_finds(&[WrongReply], &call, &[Event::Answered { id: 1, digest: 8 }]);
    assert_finds(&[Repeated], &call, &[settled(1, true, Accepted), leased(2, 20)]);
}

#[test]
fn a_renewed_lease_outlasts_its_time_and_its_socket() {
    let renewed =
        Received { socket: Some((5, 0)), leased_until: Some(14 * SECOND), ..numbered(1, 10) };
    let history =
        [sent(1, Way::Job, Accepted), Event::Received(renewed), settled(2, true, Accepted)];
    assert_finds(&[], &history, &[ended(5, 11, 0, false), leased(2, 14)]);
    assert_finds(&[Repeated], &history, &[ended(5, 11, 0, false), leased(2, 12)]);
    assert_finds(&[Repeated], &history, &[ended(5, 30, 0, false), leased(2, 20)]);
}

fn cancel(second: u64, outcome: Outcome) -> Event {
    Event::Cancel(Cancel { id: 1, span: span(second, second), outcome })
}

#[test]
fn a_job_has_one_outcome() {
    for way in [Way::Job, Way::Perishable] {
        let job = [sent(1, way, Accepted), leased(1, 10)];
        assert_finds(&[], &job, &[cancel(10, Accepted), settled(1, true, Refused)]);
        assert_finds(&[], &job, &[cancel(10, Refused), settled(1, true, Accepted)]);
        assert_finds(&[TwoOutcomes], &job, &[cancel(10, Accepted), settled(1, true, Accepted)]);
    }
    let job = [sent(1, Way::Job, Accepted), leased(1, 10), settled(1, true, Refused)];
    assert_finds(&[Lost, LeaseBroken], &job, &[cancel(10, Refused)]);
    assert_finds(&[LeaseBroken], &job, &[cancel(11, Accepted)]);

    let totals = |ended| Event::Totals(Totals { queue: KEY.into(), pushed: 5, ended });
    assert_finds(&[], &[totals(5)], &[]);
    assert_finds(&[Lost], &[totals(4)], &[]);
    assert_finds(&[TwoOutcomes], &[totals(6)], &[]);
}

#[test]
fn a_caller_hears_of_a_cancel_only_if_it_won() {
    let call = [sent(1, Way::Call, Accepted), Event::Dismissed { id: 1 }];
    assert_finds(&[], &call, &[cancel(10, Accepted)]);
    assert_finds(&[Lost], &call, &[cancel(10, Refused)]);
    assert_finds(&[Lost], &call, &[]);
    assert_finds(&[Lost], &call[..1], &[cancel(10, Accepted)]);
    assert_finds(
        &[TwoOutcomes],
        &call,
        &[cancel(10, Unknown), Event::Answered { id: 1, digest: 7 }],
    );
}

#[test]
fn nothing_is_handed_out_after_its_cancel() {
    let asked = |second| Event::Received(Received { asked: second * SECOND, ..numbered(1, 13) });
    let job = [sent(1, Way::Job, Accepted), settled(1, true, Unknown)];
    assert_finds(&[], &job, &[cancel(11, Accepted), asked(10)]);
    assert_finds(&[], &job, &[cancel(11, Unknown), asked(12)]);
    assert_finds(&[OutlivedCancel], &job, &[cancel(11, Refused), asked(12)]);
    let failover = fault(Harm::Failover, 11);
    assert_finds(&[OutlivedCancel], &job, &[cancel(11, Accepted), asked(12), failover]);
}

#[test]
fn a_stall_of_the_machine_explains_a_delay_and_no_loss() {
    let stall = Event::Fault(Fault { harm: Harm::Stall, span: span(10, 12) });
    let held_up = [stall, fault(Harm::KillNode(0), 12)];
    assert_finds(&[], &held_up, &[sent(1, Way::KeepalivePool, Accepted)]);
    for way in Way::ALL.into_iter().filter(|way| !way.is_fleeting()) {
        assert_finds(&[Lost], &held_up[..1], &[sent(1, way, Accepted)]);
    }
}

/// A grouped job that is taken and acked in these seconds.
fn ran(id: u64, from: u64, to: u64) -> Vec<Event> {
    let taken = Received { id, asked: from * SECOND, ..numbered(1, from) };
    let (from, time) = (to * SECOND, to * SECOND);
    let ack = Settled { id, attempt: 1, lease: 0, is_ack: true, from, time, outcome: Accepted };
    vec![sent(id, Way::Grouped, Accepted), Event::Received(taken), Event::Settled(ack)]
}

fn limits(group_concurrency: usize, rate: Option<u64>) -> [Event; 1] {
    [Event::Limits(Limits { queue: KEY.into(), group_concurrency, rate })]
}

#[test]
fn a_group_keeps_to_its_share_and_at_one_to_its_order() {
    let (first, one, two) = (ran(2, 11, 13), limits(1, None), limits(2, None));
    assert_finds(&[], &one, &[first.clone(), ran(4, 13, 14), ran(5, 10, 20)].concat());
    assert_finds(&[Overtook], &one, &[first.clone(), ran(4, 10, 11)].concat());
    assert_finds(&[Overtook, OverLimit], &one, &[first.clone(), ran(4, 12, 14)].concat());
    assert_finds(&[], &two, &[first.clone(), ran(4, 10, 14), ran(6, 13, 14)].concat());
    assert_finds(&[OverLimit], &two, &[first, ran(4, 10, 14), ran(6, 12, 14)].concat());
}

#[test]
fn a_rate_allows_its_burst_and_then_its_pace() {
    let at = |seconds: &[u64]| -> Vec<_> {
        (1..).zip(seconds).flat_map(|(id, second)| ran(id, *second, *second)).collect()
    };
    let paced = limits(9, Some(2));
    assert_finds(&[], &paced, &at(&[10, 10, 11, 11, 12, 12]));
    assert_finds(&[OverLimit], &paced, &at(&[10, 20, 20, 20]));
}

#[test]
fn each_instant_gives_one_job() {
    let tick = |second: u64, job: &str| {
        let (instant, time) = (second * SECOND, second * SECOND);
        Event::Tick(Tick { scheduled: second as i64, instant, job: job.into(), time })
    };
    let history = [tick(5, "a"), tick(6, "b")];
    assert_finds(&[], &history, &[tick(6, "b"), tick(7, "c")]);
    assert_finds(&[Repeated], &history, &[tick(6, "c"), fault(Harm::KillNode(0), 6)]);
    assert_finds(&[Lost], &history, &[tick(8, "c")]);
    assert_finds(&[], &history, &[tick(8, "c"), fault(Harm::KillNode(0), 7)]);
    assert_finds(&[Lost], &history, &[sent(1, Way::Job, Unknown)]);
}

#[test]
fn a_run_without_traffic_does_not_pass() {
    let mut report = check([]);
    report.require_traffic();
    assert_eq!(report.violations[&NoTraffic].0, Way::ALL.len() as u64 + 3);
}

#[test]
fn every_reader_sees_an_append_once_and_in_one_order() {
    let seen = |id, lease, place| Event::Received(Received { id, lease, ..numbered(place, 20) });
    let history = [sent(1, Way::Stream, Accepted), seen(1, 0, 5), seen(1, 1, 5)];
    assert_finds(&[], &history, &[seen(1, 2, 5)]);
    assert_finds(&[Lost], &history, &[fault(Harm::KillNode(0), 10)]);
    assert_finds(&[Repeated], &history, &[seen(1, 2, 5), seen(1, 2, 6)]);
    assert_finds(&[Overtook], &history, &[seen(1, 2, 6)]);
    let (way, to, span) = (Way::Stream, KEY.to_owned(), span(11, 11));
    let later = Event::Sent(Sent { id: 2, way, to, digest: 7, span, outcome: Unknown });
    assert_finds(&[], &history, &[seen(1, 2, 5), later.clone(), seen(2, 0, 6)]);
    assert_finds(&[Overtook], &history, &[seen(1, 2, 5), later, seen(2, 0, 4)]);
}

/// Each attempt has a lease of its own, and the first that of `settled`.
fn piece(attempt: u64, seq: u64) -> Piece {
    Piece { id: 1, attempt, lease: attempt - 1, seq }
}

fn emitted(attempt: u64, seq: u64, outcome: Outcome) -> Event {
    Event::Emitted(Emitted { piece: piece(attempt, seq), outcome })
}

#[test]
fn a_reader_sees_its_calls_output_once_and_in_order_and_then_its_outcome() {
    use CallEvent::{Cancelled, Other, Output, Reply, Retry};
    let history = [
        sent(1, Way::Call, Accepted),
        emitted(1, 0, Accepted),
        emitted(1, 1, Unknown),
        emitted(1, 1, Refused),
        emitted(1, 2, Refused),
        leased(2, 10),
        emitted(2, 0, Accepted),
        settled(2, true, Unknown),
        Event::Answered { id: 1, digest: 7 },
        fault(Harm::Failover, 10),
    ];
    let out = |attempt, seq| Output(piece(attempt, seq));
    let anothers = Output(Piece { id: 2, ..piece(1, 1) });
    for (expected, events) in [
        (None, vec![out(1, 0), Retry(2), out(2, 0), Reply(7)]),
        (None, vec![out(1, 0), out(1, 1), Retry(2), out(2, 0), Reply(7)]),
        (Some(Lost), vec![out(2, 0), Reply(7)]),
        (Some(Lost), vec![out(1, 0), Reply(7)]),
        (Some(Lost), vec![out(1, 0), Retry(2), out(2, 0)]),
        (Some(Repeated), vec![out(1, 0), out(1, 0), Retry(2), out(2, 0), Reply(7)]),
        (Some(Overtook), vec![out(1, 1), out(1, 0), Retry(2), out(2, 0), Reply(7)]),
        (Some(Overtook), vec![out(1, 0), Retry(2), out(2, 0), Retry(1), out(1, 1), Reply(7)]),
        (Some(Misdelivered), vec![out(1, 0), anothers, Retry(2), out(2, 0), Reply(7)]),
        (Some(NeverSent), vec![out(1, 0), Retry(2), out(2, 0), out(2, 1), Reply(7)]),
        (Some(RefusedButDelivered), vec![out(1, 0), out(1, 1), out(1, 2), Reply(7)]),
        (Some(Damaged), vec![out(1, 0), out(2, 0), Reply(7)]),
        (Some(Damaged), vec![out(1, 0), Retry(3), out(2, 0), Reply(7)]),
        (Some(Damaged), vec![out(1, 0), Reply(7), Retry(2), out(2, 0), Reply(7)]),
        (Some(Damaged), vec![out(1, 0), Retry(2), out(2, 0), Other("failed".into())]),
        (Some(WrongReply), vec![out(1, 0), Retry(2), out(2, 0), Reply(8)]),
        (Some(WrongReply), vec![out(1, 0), Retry(2), out(2, 0), Cancelled]),
    ] {
        assert_finds(expected.as_slice(), &history, &[Event::Watched(Watched { id: 1, events })]);
    }
}

#[test]
fn an_emit_is_not_refused_while_its_lease_lasts() {
    let job = [sent(1, Way::Job, Accepted), leased(1, 10), emitted(1, 0, Refused)];
    assert_finds(&[], &job, &[settled(1, true, Unknown)]);
    assert_finds(&[LeaseBroken], &job, &[settled(1, true, Accepted)]);
}
