//! Which nodes are alive. Each renews its record in Redis, and learns the others' as it does.

use std::collections::HashMap;
use std::net::SocketAddr;
use std::sync::Arc;
use std::time::Duration;

use base64::Engine;
use base64::prelude::BASE64_STANDARD;
use parking_lot::{Mutex, RwLock};
use serde::{Deserialize, Serialize};
use sha2::{Digest, Sha256};
use tokio::time::Instant;

use crate::base::token::Token;
use crate::config::node::NodeId;
use crate::redis::{Link, Request, Script};

pub const HEARTBEAT: Duration = Duration::from_secs(1);
/// With the heartbeat that notices it, a dead node is gone within 5 s.
pub const LIFETIME: Duration = Duration::from_millis(3_500);

static SCRIPT: Script = Script::new(&[include_str!("heartbeat.lua")]);

/// Nodes of different releases read each other's records, so fields may only be added.
#[derive(Clone, Debug, Deserialize, Serialize, utoipa::ToSchema)]
pub struct Member {
    /// New at every start.
    #[schema(value_type = String)]
    pub id: NodeId,
    #[schema(value_type = String)]
    pub address: SocketAddr,
    pub name: String,
    pub version: String,
    /// The SHA-256 of its TLS certificate, in base64; null if it serves plain HTTP.
    pub certificate: Option<String>,
    pub subs: usize,
    pub psubs: usize,
}

impl Member {
    pub fn url(&self) -> String {
        format!("{}://{}", if self.certificate.is_some() { "https" } else { "http" }, self.address)
    }
}

pub type Roll = HashMap<NodeId, Arc<Member>>;

pub struct Members {
    link: Link,
    token_digest: String,
    roll: RwLock<Arc<Roll>>,
    contact: Mutex<Contact>,
}

#[derive(Default)]
struct Contact {
    last: Option<Instant>,
    /// Until then a member that Redis does not list may only have yet to notice that it must say so.
    forgiving_until: Option<Instant>,
    trouble: Option<String>,
    standing: Standing,
}

/// As of Redis's last answer.
#[derive(Clone, Copy, Default, PartialEq)]
enum Standing {
    #[default]
    Newcomer,
    Member,
    /// The members had another token. With it, since when Redis has been seen to have none.
    Refused(Option<Instant>),
}

impl Standing {
    fn word(self) -> &'static str {
        match self {
            Self::Member => "member",
            Self::Newcomer => "newcomer",
            // Live members would have been back by now.
            Self::Refused(Some(vacant)) if vacant.elapsed() > LIFETIME => "newcomer",
            Self::Refused(_) => "refused",
        }
    }
}

impl Members {
    pub fn new(link: Link, token: &Token) -> Self {
        let digest = Sha256::new().chain_update("esub cluster\0").chain_update(token.expose());
        let token_digest = BASE64_STANDARD.encode(digest.finalize());
        Self { link, token_digest, roll: RwLock::default(), contact: Mutex::default() }
    }

    pub fn roll(&self) -> Arc<Roll> {
        self.roll.read().clone()
    }

    pub fn trouble(&self) -> Option<String> {
        self.contact.lock().trouble.clone()
    }

    /// Our token was the members' when Redis last answered.
    pub fn is_admitted(&self) -> bool {
        self.contact.lock().standing == Standing::Member
    }

    /// Lists `member` for `lifetime`, and updates the roll. Returns the members that this call
    /// found dead; no other node is told of them.
    pub async fn renew(&self, member: &Member, lifetime: Duration) -> Result<Vec<NodeId>, String> {
        let Contact { last, standing, .. } = *self.contact.lock();
        let out_of_touch = last.is_some_and(|last| last.elapsed() > 2 * HEARTBEAT);
        let keys = ["records", "deadlines", "token", "contestable"]
            .map(|name| self.link.keys().key("members", name));
        let request = Request::script(&SCRIPT, &keys)
            .arg(member.id.to_string())
            .arg(serde_json::to_string(member).unwrap_or_default())
            .arg(lifetime.as_millis() as u64)
            .arg(&self.token_digest)
            .arg(u8::from(out_of_touch))
            .arg(standing.word());
        let answer = self.link.run::<(String, bool, Vec<String>, Vec<String>)>(request).await;

        let mut contact = self.contact.lock();
        let now = Instant::now();
        contact.standing = match (answer.as_ref().map(|(verdict, ..)| &**verdict), contact.standing)
        {
            (Ok("admitted"), _) => Standing::Member,
            (Ok("vacant"), Standing::Refused(since)) => Standing::Refused(since.or(Some(now))),
            (Ok(_), _) | (Err(_), Standing::Refused(_)) => Standing::Refused(None),
            (Err(_), standing) => standing,
        };
        let (_, was_listed, reaped, records) =
            answer.map_err(|error| contact.trouble.insert(error.to_string()).clone())?;
        if contact.standing != Standing::Member {
            const FOREIGN: &str = "ESUB_CLUSTER_TOKEN is not the one that the other members have";
            return Err(contact.trouble.insert(FOREIGN.to_owned()).clone());
        }
        if contact.last.replace(now).is_some() && !was_listed {
            contact.forgiving_until = Some(now + LIFETIME);
        }
        contact.trouble = None;
        let reaped: Vec<NodeId> = reaped.iter().filter_map(|id| id.parse().ok()).collect();
        let forgiving = contact.forgiving_until.is_some_and(|until| now < until);
        let mut roll = if forgiving { Roll::clone(&self.roll()) } else { Roll::new() };
        roll.retain(|id, _| !reaped.contains(id));
        let listed =
            records.iter().filter_map(|record| serde_json::from_str::<Member>(record).ok());
        roll.extend(listed.map(|member| (member.id, Arc::new(member))));
        *self.roll.write() = Arc::new(roll);
        Ok(reaped)
    }
}
