//! Following the primary that the sentinels name.

use std::collections::HashMap;
use std::sync::Arc;

use ::redis::cmd;
use futures_util::future::join_all;
use parking_lot::Mutex;
use tokio::time::Instant;

use super::panel::{Belief, Panel, Verdict};
use crate::redis::dial::Purpose;
use crate::redis::peer::Peer;
use crate::redis::routes::{Layout, whole};
use crate::redis::url::Address;
use crate::redis::{Result, Shared};

/// Each sentinel is asked at its own pace, so that a silent one delays nothing.
pub async fn follow(shared: &Shared, service: &str) {
    let hosts = &shared.dialer.url.hosts;
    let panel = &Mutex::new(Panel::new(hosts.len(), Instant::now()));
    let consult = async |(index, address): (usize, &Address)| {
        let (mut doubts, events) = (shared.events.doubts(), shared.events.clone());
        let purpose = Purpose::Sentinel(Arc::new(move |_| events.raise_doubt()));
        let (dialer, events) = (shared.dialer.clone(), shared.events.clone());
        let sentinel = Peer::start(dialer, events, address.clone(), purpose, true);
        loop {
            doubts.next_look().await;
            let answer = ask(&sentinel, service).await;
            let failure = answer.as_ref().err().map(|error| error.reason());
            let mut panel = panel.lock();
            panel.hear(index, answer.ok(), Instant::now());
            act(shared, &mut panel, failure);
        }
    };
    join_all(hosts.iter().enumerate().map(consult)).await;
}

fn act(shared: &Shared, panel: &mut Panel, failure: Option<String>) {
    let routes = shared.routes();
    let has_primary = !routes.primaries.is_empty();
    match panel.decide(has_primary && routes.trouble().is_none(), Instant::now()) {
        Verdict::Use(primary) => {
            shared.route(whole(primary));
            shared.report(None);
        }
        Verdict::FailingOver => {
            shared.route(Layout::new());
            shared.report(Some("a failover is under way".into()));
        }
        Verdict::Stay => {
            if let Some(why) = failure.filter(|_| !has_primary) {
                shared.report(Some(format!("no sentinel names a primary: {why}")));
            }
        }
    }
}

async fn ask(sentinel: &Peer, service: &str) -> Result<Belief> {
    let connection = sentinel.connection()?;
    // In this order, the address is at least as new as the epoch.
    let state: HashMap<String, String> =
        connection.query(cmd("SENTINEL").arg("MASTER").arg(service)).await?;
    let (host, port) =
        connection.query(cmd("SENTINEL").arg("GET-MASTER-ADDR-BY-NAME").arg(service)).await?;
    let field = |name: &str| state.get(name).map_or("", String::as_str);
    Ok(Belief {
        epoch: field("config-epoch").parse().unwrap_or(0),
        deposing: matches!(field("failover-state"), "send_slaveof_noone" | "wait_promotion"),
        primary: Address { host, port },
    })
}
