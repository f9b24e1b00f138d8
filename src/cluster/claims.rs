//! Tokens and takeover across nodes. A newcomer is registered on its own node first, and then asks
//! the node that holds the key, which judges it by the same rules as one of its own.

use std::sync::Arc;

use super::directory::{Claim, Patience, holder};
use super::{Answer, Ask, Cluster, HEARTBEAT};
use crate::replies::{Dismissal, Holder, Outcome, Refusal, Terms};

impl Cluster {
    /// Settles a sub's claim to a key that the directory has for another node. With `yields`, ours
    /// is the older sub and gives way.
    pub(super) async fn contest(self: Arc<Self>, key: Arc<str>, entry: String, yields: bool) {
        let ask = if yields { Ask::Probe { sub: true, psub: false } } else { Ask::Yield };
        while let Some(token) = self.replies.sub_token(&key) {
            let rival = holder(&entry).and_then(|id| self.member(id));
            let answer = match rival {
                Some(rival) => self.peers.ask(&rival, ask, &key, token.expose()).await,
                None => Answer::NotHeld,
            };
            let dismissal = match answer {
                Answer::Yes | Answer::WrongToken if yields => Dismissal::Replaced,
                Answer::WrongToken => Dismissal::Refused,
                Answer::Yes | Answer::NotHeld => {
                    return self.directory.sub_changed(&key, Claim::Over(entry));
                }
                // Until it answers or is found dead.
                _ => {
                    tokio::time::sleep(HEARTBEAT / 4).await;
                    continue;
                }
            };
            return self.replies.dismiss_sub(&key, token.expose(), dismissal);
        }
    }

    /// Has a psub that joined here judged by the nodes that had the key first. It may stay when
    /// they cannot be asked, since local subscribers go on without the cluster.
    pub async fn admit(&self, terms: Terms<'_>) -> Result<(), Refusal> {
        let Terms { key, token, shared, .. } = terms;
        let nodes = self.directory.pool_joined(key, !shared).await.unwrap_or_default();
        let earlier = nodes.into_iter().take_while(|node| *node != self.id);
        for node in earlier.filter_map(|id| self.member(id)) {
            match self.peers.ask(&node, Ask::Admit { shared }, key, token).await {
                Answer::WrongToken => return Err(Refusal::TokenMismatch),
                Answer::WrongSharing => return Err(Refusal::SharingMismatch),
                Answer::Yes if shared => break,
                _ => {}
            }
        }
        Ok(())
    }

    /// The URL of a node that holds the key. Once this has named a node, any other node finds it.
    pub async fn locate(&self, holder: Holder, key: &str, token: &[u8]) -> Result<String, Outcome> {
        let patience = if holder == Holder::Psub { Patience::NONE } else { Patience::FULL };
        let Some(found) = self.directory.find(key, patience).await else {
            return match self.replies.probe(holder, key, token) {
                Some(true) => Ok(self.me().url()),
                Some(false) => Err(Outcome::InvalidToken),
                None => Err(Outcome::Unreachable),
            };
        };
        let (sub, psub) = (holder != Holder::Psub, holder != Holder::Sub);
        let mut sharers: Vec<_> = found.holders.pool.iter().map(|(node, _)| *node).collect();
        sharers.sort_by_key(|node| *node != self.id);
        let sharers = sharers.into_iter().filter(|_| psub);
        let nodes = found.holders.sub.filter(|_| sub).into_iter().chain(sharers);
        let mut miss = if found.in_doubt { Outcome::Unreachable } else { Outcome::UnknownKey };
        for node in nodes.filter_map(|id| self.member(id)) {
            let answer = if node.id == self.id {
                super::probed(self.replies.probe(holder, key, token))
            } else {
                self.peers.ask(&node, Ask::Probe { sub, psub }, key, token).await
            };
            match answer {
                Answer::Yes => return Ok(node.url()),
                Answer::WrongToken => return Err(Outcome::InvalidToken),
                Answer::NotHeld => {}
                _ => miss = Outcome::Unreachable,
            }
        }
        Err(miss)
    }
}
