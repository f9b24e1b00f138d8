//! Doctored histories: each rule fails when it should, and each excuse needs its fault.

use super::Violation::*;
use super::*;
use crate::history::Outcome::*;
use crate::history::{Ended, Fault, Harm, SECOND, Span};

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
    Event::Ended(Ended { session, at, node: 0, span, confirmed, broken })
}

fn fault(harm: Harm, second: u64) -> Event {
    Event::Fault(Fault { harm, span: span(second, second) })
}

fn leased(attempt: u64, second: u64) -> Event {
    let leased_until = Some((second + 2) * SECOND);
    Event::Received(Received { leased_until, ..numbered(attempt, second) })
}

fn settled(attempt: u64, is_ack: bool, outcome: Outcome) -> Event {
    Event::Settled(Settled { id: 1, attempt, is_ack, time: 10 * SECOND, outcome })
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
    assert_finds(&[Repeated], &history, &[leased(2, 20), settled(1, true, Accepted)]);
    assert_finds(&[LeaseBroken], &history, &[leased(2, 20), settled(1, true, Refused)]);

    let pushed = Event::Received(Received { socket: Some((5, 0)), ..numbered(1, 10) });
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
    assert_finds(&[Damaged], &call, &[Event::Answered { id: 1, digest: 8 }]);
    assert_finds(&[], &call, &[Event::Answered { id: 1, digest: 7 }]);
}

#[test]
fn a_run_without_traffic_does_not_pass() {
    let mut report = check([]);
    report.require_traffic();
    assert_eq!(report.violations[&NoTraffic].0, Way::ALL.len() as u64);
}
