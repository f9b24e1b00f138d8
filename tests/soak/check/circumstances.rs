//! The faults and the ends of sessions, which are all that can excuse a loss or a repeat.

use std::collections::{HashMap, HashSet};

use super::{Finding, Violation};
use crate::history::{Ended, Fault, Harm, Micros, Received, SECOND, Span};

/// How long something may stay in a server's memory when nothing holds it up.
pub const GRACE: Micros = SECOND;

#[derive(Default)]
pub struct Circumstances {
    pub is_cluster: bool,
    server_faults: Vec<Fault>,
    freezes: HashMap<String, Vec<Span>>,
    killed_clients: HashSet<u64>,
    sessions: HashMap<u64, Ended>,
    sessions_at: HashMap<String, Vec<u64>>,
}

impl Circumstances {
    pub fn add_fault(&mut self, fault: Fault) {
        match fault.harm {
            Harm::KillClient { session } | Harm::ResetClient { session } => {
                self.killed_clients.insert(session);
            }
            Harm::FreezeClient { at } => self.freezes.entry(at).or_default().push(fault.span),
            _ => self.server_faults.push(fault),
        }
    }

    pub fn add_session(&mut self, ended: Ended) {
        self.sessions_at.entry(ended.at.clone()).or_default().push(ended.session);
        self.sessions.insert(ended.session, ended);
    }

    pub fn sessions(&self) -> impl Iterator<Item = &Ended> {
        self.sessions.values()
    }

    pub fn sessions_at(&self, at: &str) -> impl Iterator<Item = &Ended> {
        self.sessions_at.get(at).into_iter().flatten().map(|id| &self.sessions[id])
    }

    pub fn session_of(&self, received: &Received) -> Option<&Ended> {
        self.sessions.get(&received.socket?.0)
    }

    /// A broken connection excuses much, so it needs a cause of its own.
    pub fn explain_end(&self, session: &Ended) -> Finding {
        let is_explained =
            if session.broken { self.was_harmed(session) } else { !session.sent_away };
        (is_explained || self.was_stopped(session)).then_some(None).ok_or(Violation::CutOff)
    }

    /// Whether the break can have cost a response. A shutdown closes only idle connections.
    pub fn may_have_lost_a_response(&self, request: &Ended) -> bool {
        request.broken && (self.was_harmed(request) || !self.was_stopped(request))
    }

    fn was_harmed(&self, session: &Ended) -> bool {
        // The close frame for a member that has been dropped can be lost in a reset.
        self.freezes_at(&session.at).any(|freeze| freeze.overlaps(session.span))
            || self.killed_clients.contains(&session.session)
            || self.befell(session, Harm::KillNode)
    }

    fn was_stopped(&self, session: &Ended) -> bool {
        self.befell(session, Harm::StopNode)
    }

    fn befell(&self, Ended { node, span, .. }: &Ended, harm: fn(usize) -> Harm) -> bool {
        // A request can go out on a kept connection to the process that has ended.
        let lately = Span { from: span.from.saturating_sub(GRACE), ..*span };
        self.during(lately, |it| *it == harm(*node))
    }

    pub fn during(&self, span: Span, is_it: impl Fn(&Harm) -> bool) -> bool {
        self.server_faults.iter().any(|fault| is_it(&fault.harm) && fault.span.overlaps(span))
    }

    /// Whether `node`, or with `None` any node, may have been unable to use the store.
    pub fn was_impaired(&self, span: Span, node: Option<usize>) -> bool {
        // A node tries the disk or Redis again within a second.
        let span = Span { from: span.from.saturating_sub(GRACE), ..span };
        let is_it = |index| node.is_none_or(|node| node == index);
        self.during(span, |harm| match *harm {
            Harm::KillNode(index) => is_it(index),
            Harm::StopNode(_) => false,
            Harm::FreezeNode(index) => self.is_cluster && is_it(index),
            _ => true,
        })
    }

    /// `span`, and the time after it in which a server may still be holding something for `at`.
    pub fn while_held(&self, span: Span, at: &str) -> Span {
        let mut held = Span { to: span.to + GRACE, ..span };
        let stalls = self.server_faults.iter().map(|fault| fault.span).chain(self.freezes_at(at));
        if let Some(end) = stalls.filter(|it| it.overlaps(held)).map(|it| it.to).max() {
            held.to = held.to.max(end + GRACE);
        }
        held
    }

    fn freezes_at(&self, at: &str) -> impl Iterator<Item = Span> {
        self.freezes.get(at).into_iter().flatten().copied()
    }
}
