//! Which primary serves which slots.

use std::ops::RangeInclusive;
use std::sync::Arc;

use super::dial::Purpose;
use super::keys::SLOTS;
use super::peer::Peer;
use super::url::Address;
use super::{Error, Shared};

pub type Layout = Vec<(RangeInclusive<u16>, Address)>;

pub fn whole(address: Address) -> Layout {
    vec![(0..=SLOTS - 1, address)]
}

#[derive(Clone, Copy)]
pub enum Lane {
    Quick,
    Bulk,
}

pub struct Primary {
    pub address: Address,
    quick: Peer,
    bulk: Peer,
}

impl Primary {
    fn start(shared: &Shared, address: &Address) -> Self {
        let peer = |reports| {
            let (dialer, events) = (shared.dialer.clone(), shared.events.clone());
            Peer::start(dialer, events, address.clone(), Purpose::Primary, reports)
        };
        Self { address: address.clone(), quick: peer(true), bulk: peer(false) }
    }

    pub fn peer(&self, lane: Lane) -> &Peer {
        match lane {
            Lane::Quick => &self.quick,
            Lane::Bulk => &self.bulk,
        }
    }
}

#[derive(Default)]
pub struct Routes {
    /// Sorted by slot.
    slots: Vec<(RangeInclusive<u16>, Arc<Primary>)>,
    pub primaries: Vec<Arc<Primary>>,
}

impl Routes {
    pub fn serving(&self, slot: u16) -> Option<&Primary> {
        let index = self.slots.partition_point(|(range, _)| *range.end() < slot);
        self.slots.get(index).filter(|(range, _)| range.contains(&slot)).map(|(_, it)| &**it)
    }

    pub fn at(&self, address: &Address) -> Option<&Arc<Primary>> {
        self.primaries.iter().find(|primary| primary.address == *address)
    }

    pub fn has_any_up(&self) -> bool {
        self.primaries.iter().any(|it| it.quick.connection().and(it.bulk.connection()).is_ok())
    }

    pub fn trouble(&self) -> Option<String> {
        let mut peers = self.primaries.iter().flat_map(|primary| [&primary.quick, &primary.bulk]);
        peers.find_map(|peer| match peer.connection() {
            Err(Error::Down(reason)) => Some(reason),
            _ => None,
        })
    }
}

impl Shared {
    /// Switches to `layout`, keeping the connections to the primaries that stay.
    pub(super) fn route(&self, mut layout: Layout) {
        layout.sort_by_key(|(range, _)| *range.start());
        let old = self.routes();
        let current = old.slots.iter().map(|(range, primary)| (range, &primary.address));
        if current.eq(layout.iter().map(|(range, address)| (range, address))) {
            return;
        }
        let mut new = Routes::default();
        for (range, address) in layout {
            let primary = new.at(&address).cloned().unwrap_or_else(|| {
                let kept = old.at(&address).cloned();
                let primary = kept.unwrap_or_else(|| Arc::new(Primary::start(self, &address)));
                new.primaries.push(primary.clone());
                primary
            });
            new.slots.push((range, primary));
        }
        let new = Arc::new(new);
        *self.routes.write() = new.clone();
        // A deposed primary may still confirm writes, which its successor will never have.
        for gone in old.primaries.iter().filter(|primary| new.at(&primary.address).is_none()) {
            for peer in [&gone.quick, &gone.bulk] {
                peer.retire("it is no longer a primary");
            }
        }
        self.events.count_reconnection();
    }
}
