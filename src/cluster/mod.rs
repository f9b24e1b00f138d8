//! Several nodes as one server: who is alive, who holds which key, and asking them.

mod answers;
mod claims;
mod directory;
mod health;
mod members;
mod peers;

use std::collections::{BTreeMap, BTreeSet};
use std::net::SocketAddr;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, AtomicU64, Ordering::Relaxed};
use std::time::Duration;

use tokio::time::{Instant, sleep, timeout};
use tracing::{info, warn};

use crate::base::token::Token;
use crate::config::node::{Node, NodeId};
use crate::metrics::Sample;
use crate::redis::Link;
use crate::replies::{Holder, Replies};
use answers::probed;
pub use answers::{Answering, answer};
use directory::{Claim, Directory};
pub use directory::{Found, Patience, Purpose, Search};
pub use members::Member;
use members::{HEARTBEAT, LIFETIME, Members};
pub use peers::dial::{DialError, NODE_HEADER, VERSION_HEADER};
pub use peers::wire::{Answer, Ask, Request};
pub use peers::{Peers, Question};

pub struct Cluster {
    pub id: NodeId,
    record: Member,
    link: Link,
    replies: Arc<Replies>,
    members: Members,
    pub directory: Directory,
    pub peers: Peers,
    pub forwarded: AtomicU64,
    resigned: AtomicBool,
}

impl Cluster {
    /// Joins at once if Redis is up, and whenever it comes up otherwise.
    pub async fn start(link: Link, token: Token, node: &Node, replies: &Arc<Replies>) -> Arc<Self> {
        let (directory, workers) = Directory::new(link.clone());
        let cluster = Arc::new(Self {
            id: node.id,
            record: Member {
                id: node.id,
                address: node.address,
                name: node.name.clone(),
                version: env!("CARGO_PKG_VERSION").to_owned(),
                certificate: node.certificate.clone(),
                subs: 0,
                psubs: 0,
            },
            replies: Arc::clone(replies),
            members: Members::new(link.clone(), &token),
            link,
            directory,
            peers: Peers::new(token),
            forwarded: AtomicU64::new(0),
            resigned: AtomicBool::new(false),
        });
        directory::start(workers, &cluster);
        let observer = Arc::clone(&cluster);
        replies.on_change(move |key, holder| match holder {
            Holder::Sub => observer.directory.sub_changed(key, Claim::New),
            _ => observer.directory.pool_changed(key),
        });
        cluster.beat().await;
        tokio::spawn(Arc::clone(&cluster).keep_beating());
        cluster
    }

    async fn keep_beating(self: Arc<Self>) {
        let mut reconnections = self.link.reconnections();
        let mut reported = None;
        loop {
            self.directory.check();
            let trouble = self.members.trouble();
            match &trouble {
                _ if trouble == reported => {}
                Some(cause) => warn!(cause, "not a member of the cluster"),
                None => info!("a member of the cluster again"),
            }
            reported = trouble;
            if let Ok(Err(_)) = timeout(HEARTBEAT, reconnections.changed()).await {
                return;
            }
            self.beat().await;
        }
    }

    /// Renews our record and refreshes the roll. False if that failed.
    async fn beat(self: &Arc<Self>) -> bool {
        let lifetime = if self.resigned.load(Relaxed) { Duration::ZERO } else { LIFETIME };
        self.renew(&self.me(), lifetime).await
    }

    async fn renew(self: &Arc<Self>, member: &Member, lifetime: Duration) -> bool {
        let Ok(dead) = self.members.renew(member, lifetime).await else { return false };
        self.peers.keep_only(&self.members.roll());
        for node in dead {
            info!(%node, "a member is gone");
            let cluster = Arc::clone(self);
            tokio::spawn(async move {
                while cluster.directory.forget(node).await.is_err() {
                    sleep(HEARTBEAT).await;
                }
            });
        }
        true
    }

    /// Lets the next heartbeat of any other node take us off the roll.
    pub async fn resign(self: &Arc<Self>) {
        self.resigned.store(true, Relaxed);
        self.directory.flushed().await;
        self.beat().await;
    }

    fn me(&self) -> Member {
        let census = self.replies.census();
        Member { subs: census.subs, psubs: census.psubs, ..self.record.clone() }
    }

    pub fn member(&self, id: NodeId) -> Option<Arc<Member>> {
        self.members.roll().get(&id).cloned()
    }

    /// The roll as of the last heartbeat, by address.
    pub fn members(&self) -> Vec<Member> {
        let mut members: Vec<_> =
            self.members.roll().values().map(|it| Member::clone(it)).collect();
        members.sort_by_key(|member| (member.address, member.id));
        members
    }

    /// The roll as it is now.
    pub async fn current_members(self: &Arc<Self>) -> Result<Vec<Member>, String> {
        self.beat().await;
        self.members.trouble().map_or_else(|| Ok(self.members()), Err)
    }

    /// Each live node's keys, under its address.
    pub async fn keys(
        self: &Arc<Self>,
    ) -> Result<BTreeMap<SocketAddr, BTreeSet<Arc<str>>>, String> {
        let mut listed = self.directory.keys().await.map_err(|error| error.to_string())?;
        let mut keys = BTreeMap::<_, BTreeSet<_>>::new();
        for member in self.current_members().await? {
            if let Some(held) = listed.remove(&member.id) {
                keys.entry(member.address).or_default().extend(held);
            }
        }
        Ok(keys)
    }

    /// Makes the server at `address` a member. One that does not reach Redis itself stays one for
    /// as long as it answers this node.
    pub async fn sponsor(self: &Arc<Self>, address: SocketAddr) -> Result<Member, SponsorError> {
        let members = self.current_members().await.map_err(SponsorError::Down)?;
        let known = members.iter().find(|member| member.address == address);
        let certificate = known.map_or(&self.record, |known| known).certificate.clone();
        let (_, greeting) =
            peers::dial::dial(address, certificate.as_deref(), self.peers.token()).await?;
        if let Some(member) = members.into_iter().find(|member| member.id == greeting.id) {
            return Ok(member);
        }
        let (id, version, name) = (greeting.id, greeting.version, address.ip().to_string());
        let guest = Arc::new(Member { id, address, name, version, certificate, subs: 0, psubs: 0 });
        if !self.renew(&guest, LIFETIME).await {
            return Err(SponsorError::Down(self.members.trouble().unwrap_or_default()));
        }
        tokio::spawn(Arc::clone(self).vouch_for(Arc::clone(&guest)));
        Ok(Member::clone(&guest))
    }

    async fn vouch_for(self: Arc<Self>, guest: Arc<Member>) {
        let mut last_answer = Instant::now();
        while last_answer.elapsed() < LIFETIME {
            sleep(HEARTBEAT).await;
            let dialled =
                peers::dial::dial(guest.address, guest.certificate.as_deref(), self.peers.token());
            if dialled.await.is_ok_and(|(_, greeting)| greeting.id == guest.id) {
                last_answer = Instant::now();
                self.renew(&guest, LIFETIME).await;
            }
        }
    }

    pub fn samples(&self) -> [Sample; 3] {
        let is_degraded = self.degradation().is_some();
        let forwarded = self.forwarded.load(Relaxed);
        [
            Sample::gauge("cluster.members", "Live members", self.members.roll().len() as f64),
            Sample::gauge(
                "cluster.degraded",
                "1 while Redis fails some or all requests",
                is_degraded.into(),
            ),
            Sample::counter("cluster.forwarded", "Replies sent on to another node", forwarded),
        ]
    }
}

#[derive(Debug, thiserror::Error)]
pub enum SponsorError {
    #[error("{0}")]
    Down(String),
    #[error(transparent)]
    Dial(#[from] DialError),
}
