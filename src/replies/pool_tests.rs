//! Pools under any order of events, checked against what their clients could see.

use std::collections::{HashSet, VecDeque};
use std::task::Waker;
use std::time::Instant;

use bytes::Bytes;
use proptest::prelude::*;
use proptest::test_runner::{Config, RngSeed};

use super::pool::{MemberId, Parcel, Pool, Window};
use super::{Departure, Dismissal, Handoff, Outcome, Reply};

const WINDOW: Window = Window { replies: 3, bytes: 1 << 20 };

#[derive(Clone, Debug)]
enum Event {
    Join {
        sends_receipts: bool,
    },
    /// An unshared newcomer.
    TakeOver,
    Reply,
    HoldBack,
    Replay,
    Resume,
    Take(usize, usize),
    Flush(usize),
    /// The client reads what is on the wire, and pongs or sends receipts for this many.
    Confirm(usize, usize),
    Close(usize),
    Crash(usize),
}

fn events() -> impl Strategy<Value = Vec<Event>> {
    let who = || 0..8usize;
    let event = prop_oneof![
        3 => any::<bool>().prop_map(|sends_receipts| Event::Join { sends_receipts }),
        1 => Just(Event::TakeOver),
        10 => Just(Event::Reply),
        2 => prop::sample::select(vec![Event::HoldBack, Event::Replay, Event::Resume]),
        6 => (who(), 1..4usize).prop_map(|(who, count)| Event::Take(who, count)),
        5 => who().prop_map(Event::Flush),
        4 => (who(), 1..4usize).prop_map(|(who, count)| Event::Confirm(who, count)),
        1 => who().prop_map(Event::Close),
        2 => who().prop_map(Event::Crash),
    ];
    prop::collection::vec(event, 0..120)
}

struct Client {
    id: MemberId,
    sends_receipts: bool,
    /// Taken from the pool but still in the server's buffer.
    buffered: Vec<u8>,
    on_the_wire: VecDeque<u8>,
    confirmed: u64,
}

struct World {
    pool: Pool,
    clients: Vec<Client>,
    /// Indexed by the reply's number.
    deliveries: Vec<Handoff>,
    arrived: Vec<u8>,
    stranded: HashSet<u8>,
}

fn reply(number: u8) -> Reply {
    Reply::new(Bytes::from(vec![number]).into(), None, Instant::now())
}

fn number(reply: &Reply) -> u8 {
    reply.payload.pieces()[0][0]
}

impl World {
    fn new(window: Window) -> Self {
        let (pool, stranded) = (Pool::new(window), HashSet::new());
        Self { pool, clients: vec![], deliveries: vec![], arrived: vec![], stranded }
    }

    fn apply(&mut self, event: Event) {
        let pick = |who: usize| who.checked_rem(self.clients.len());
        match event {
            Event::Join { sends_receipts } => self.join(sends_receipts),
            Event::TakeOver => {
                self.join(false);
                let newcomer = self.clients.last().map(|client| client.id);
                assert!(self.pool.dismiss_all_but(newcomer, Dismissal::Replaced).is_empty());
            }
            Event::Reply => {
                let offered = self.pool.offer(reply(self.deliveries.len() as u8));
                assert_eq!(offered.is_ok(), self.pool.active_members() > 0);
                self.deliveries.push(offered.unwrap_or(Handoff::Settled(Outcome::UnknownKey)));
            }
            Event::HoldBack => _ = self.pool.hold_back(false),
            Event::Replay => {
                self.deliveries.push(self.pool.replay(reply(self.deliveries.len() as u8)));
            }
            Event::Resume => self.pool.resume(),
            Event::Take(who, count) => {
                pick(who).into_iter().for_each(|at| _ = self.take(at, count))
            }
            Event::Flush(who) => pick(who).into_iter().for_each(|at| self.flush(at)),
            Event::Confirm(who, count) => {
                pick(who).into_iter().for_each(|at| self.confirm(at, count))
            }
            Event::Close(who) => {
                pick(who).into_iter().for_each(|at| self.leave(at, Departure::Closed))
            }
            Event::Crash(who) => {
                pick(who).into_iter().for_each(|at| self.leave(at, Departure::Lost))
            }
        }
    }

    fn join(&mut self, sends_receipts: bool) {
        let id = self.pool.join(sends_receipts);
        let on_the_wire = VecDeque::new();
        self.clients.push(Client {
            id,
            sends_receipts,
            buffered: vec![],
            on_the_wire,
            confirmed: 0,
        });
    }

    fn take(&mut self, at: usize, mut count: usize) -> &[u8] {
        let client = &mut self.clients[at];
        self.pool.take(client.id, Waker::noop(), |reply| {
            let wanted = count > 0;
            client.buffered.extend(wanted.then(|| number(reply)));
            count = count.saturating_sub(1);
            wanted
        });
        &client.buffered
    }

    fn flush(&mut self, at: usize) {
        let client = &mut self.clients[at];
        client.on_the_wire.extend(client.buffered.drain(..));
        self.pool.mark_written(client.id);
    }

    fn confirm(&mut self, at: usize, count: usize) {
        let client = &mut self.clients[at];
        let count = count.min(client.on_the_wire.len());
        self.arrived.extend(client.on_the_wire.drain(..count));
        client.confirmed += count as u64;
        self.pool.confirm(client.id, client.confirmed);
    }

    fn leave(&mut self, at: usize, how: Departure) {
        let client = self.clients.remove(at);
        if how == Departure::Closed && !client.sends_receipts {
            self.arrived.extend(client.on_the_wire);
        }
        let stranded = self.pool.leave(client.id, how);
        assert!(stranded.is_empty() || self.pool.active_members() == 0, "stranded beside a member");
        stranded.into_iter().for_each(|parcel| self.strand(parcel));
    }

    fn strand(&mut self, mut parcel: Parcel) {
        parcel.answer(Outcome::NoListeners);
        assert!(self.stranded.insert(number(&parcel.reply)));
    }

    /// Every client that is left reads and confirms until nothing moves.
    fn settle(&mut self) {
        self.pool.resume();
        let mut before = usize::MAX;
        while before != self.arrived.len() {
            before = self.arrived.len();
            for at in 0..self.clients.len() {
                self.take(at, usize::MAX);
                self.flush(at);
                self.confirm(at, usize::MAX);
            }
        }
    }
}

proptest! {
    #![proptest_config(Config {
        cases: 1_000,
        rng_seed: RngSeed::Fixed(8090),
        failure_persistence: None,
        ..Config::default()
    })]

    #[test]
    fn a_reply_that_got_200_reaches_a_member_while_one_remains(events in events()) {
        let mut world = World::new(WINDOW);
        events.into_iter().for_each(|event| world.apply(event));
        world.settle();
        prop_assert_eq!(world.pool.uncharged_bytes(), 0);
        for (number, delivery) in (0..).zip(world.deliveries) {
            let outcome = match delivery {
                Handoff::Settled(Outcome::NoListeners) => Outcome::UnknownKey,
                Handoff::Settled(outcome) => outcome,
                Handoff::Pending(mut outcome) => outcome.try_recv().expect("a replier hangs"),
            };
            let arrivals = world.arrived.iter().filter(|arrived| **arrived == number).count();
            let fate = (arrivals, world.stranded.contains(&number));
            match outcome {
                Outcome::Delivered => prop_assert!(matches!(fate, (1, false) | (0, true))),
                Outcome::Confirmed => prop_assert_eq!(fate, (1, false)),
                Outcome::NoListeners => prop_assert_eq!(fate, (0, true)),
                _ => prop_assert_eq!(fate, (0, false)),
            }
        }
    }
}

fn world_with(members: usize, replies: usize) -> World {
    let mut world = World::new(WINDOW);
    (0..members).for_each(|_| world.join(false));
    (0..replies).for_each(|_| world.apply(Event::Reply));
    world
}

#[test]
fn members_take_turns() {
    let mut world = world_with(3, 7);
    assert_eq!(world.take(0, 9), [0, 3, 6]);
    assert_eq!(world.take(1, 9), [1, 4]);
    assert_eq!(world.take(2, 9), [2, 5]);
}

#[test]
fn a_full_member_is_skipped() {
    let mut world = world_with(2, 0);
    for _ in 0..10 {
        world.apply(Event::Reply);
        [Event::Take(1, 9), Event::Flush(1), Event::Confirm(1, 9)]
            .into_iter()
            .for_each(|event| world.apply(event));
    }
    assert_eq!(world.arrived, [1, 3, 5, 6, 7, 8, 9]);
    assert_eq!(world.take(0, 9), [0, 2, 4]);
}

#[test]
fn the_window_is_bounded_in_bytes_too() {
    let mut world = World::new(Window { replies: 100, bytes: 2 });
    world.join(false);
    (0..3).for_each(|_| world.apply(Event::Reply));
    assert_eq!(world.take(0, 9), [0, 1]);
    assert!(matches!(world.deliveries[2], Handoff::Pending(_)));
}

#[test]
fn a_close_moves_what_is_unwritten_and_a_crash_what_is_unconfirmed() {
    for (how, moved) in [(Departure::Closed, &[2][..]), (Departure::Lost, &[1, 2])] {
        let mut world = world_with(1, 3);
        [Event::Take(0, 2), Event::Flush(0), Event::Confirm(0, 1), Event::Take(0, 1)]
            .into_iter()
            .for_each(|event| world.apply(event));
        world.join(false);
        world.leave(0, how);
        assert_eq!(world.take(0, 9), moved, "{how:?}");
    }
}
