//! Finding the primaries, and following them through failovers and resharding.

use std::collections::{BTreeSet, HashMap};
use std::sync::Arc;
use std::time::Duration;

use ::redis::cmd;
use futures_util::future::join_all;

use super::connection::Connection;
use super::dial::Purpose;
use super::keys::SLOTS;
use super::peer::Peer;
use super::routes::{Lane, Layout};
use super::url::{Address, Topology};
use super::{Error, Result, Shared, Value, parse};

/// Between looks when nothing has raised a doubt.
const INTERVAL: Duration = Duration::from_secs(1);
/// Between looks when something has.
const LEAST_INTERVAL: Duration = Duration::from_millis(20);

pub async fn run(shared: Arc<Shared>) {
    let hosts = &shared.dialer.url.hosts;
    match &shared.dialer.url.topology {
        Topology::Single => {
            shared.route(hosts.iter().cloned().flat_map(whole).collect());
            shared.report(None);
        }
        Topology::Sentinel { service } => follow_sentinels(&shared, service).await,
        Topology::Cluster => follow_cluster(&shared).await,
    }
}

fn whole(address: Address) -> Layout {
    vec![(0..=SLOTS - 1, address)]
}

fn reason(error: Error) -> String {
    match error {
        Error::Down(reason) | Error::Unconfirmed(reason) | Error::Failed(reason) => reason,
        Error::OutOfMemory => error.to_string(),
    }
}

impl Shared {
    fn report(&self, outage: Option<String>) {
        let mut current = self.outage.lock();
        if let Some(reason) = outage.as_ref().filter(|_| *current != outage) {
            tracing::warn!(%reason, "Redis is unavailable");
        }
        *current = outage;
    }

    async fn next_look(&self) {
        tokio::time::sleep(LEAST_INTERVAL).await;
        let _ = tokio::time::timeout(INTERVAL, self.events.doubt.notified()).await;
    }
}

/// What one sentinel believes. The greatest is the newest.
#[derive(PartialEq, Eq, PartialOrd, Ord)]
struct Belief {
    epoch: u64,
    /// A replica is being promoted, so what the primary takes from now on will be thrown away.
    deposing: bool,
    primary: Address,
}

async fn follow_sentinels(shared: &Shared, service: &str) {
    let start = |address: &Address| {
        let events = shared.events.clone();
        let purpose = Purpose::Sentinel(Arc::new(move |_| events.doubt.notify_one()));
        Peer::start(shared.dialer.clone(), shared.events.clone(), address.clone(), purpose, true)
    };
    let sentinels: Vec<Peer> = shared.dialer.url.hosts.iter().map(start).collect();
    // The epoch of the primary in use.
    let mut epoch = 0;
    loop {
        shared.next_look().await;
        let answers = join_all(sentinels.iter().map(|sentinel| ask(sentinel, service))).await;
        let routes = shared.routes();
        let working = !routes.primaries.is_empty() && routes.trouble().is_none();
        match answers.iter().flatten().max() {
            // A sentinel that missed a failover must not lead back to the old primary.
            Some(belief) if working && belief.epoch < epoch => {}
            Some(belief) if belief.deposing => {
                shared.route(Layout::new());
                shared.report(Some("a failover is under way".into()));
            }
            Some(belief) => {
                epoch = belief.epoch;
                shared.route(whole(belief.primary.clone()));
                shared.report(None);
            }
            None if !routes.primaries.is_empty() => {}
            None => {
                let why = answers.into_iter().find_map(Result::err).map(reason).unwrap_or_default();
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

/// What one node of a Cluster believes.
struct Survey {
    layout: Layout,
    /// Replicas too.
    nodes: BTreeSet<Address>,
    healthy: bool,
}

async fn follow_cluster(shared: &Shared) {
    let mut nodes = BTreeSet::new();
    loop {
        match survey_cluster(shared, &nodes).await {
            Ok(survey) => {
                nodes = survey.nodes;
                shared.route(survey.layout);
                shared.report((!survey.healthy).then(|| "the Cluster's state is fail".into()));
            }
            Err(error) => {
                shared.report(Some(format!("no node of the Cluster answers: {}", reason(error))));
                tokio::time::sleep(INTERVAL / 4).await;
            }
        }
        shared.next_look().await;
    }
}

/// Prefers the word of a node that finds the Cluster healthy, since one cut off from it does not.
async fn survey_cluster(shared: &Shared, known: &BTreeSet<Address>) -> Result<Survey> {
    let routes = shared.routes();
    let peers = routes.primaries.iter().map(|primary| primary.peer(Lane::Quick));
    let mut connected: Vec<_> = peers.flat_map(Peer::connection).collect();
    fastrand::shuffle(&mut connected);
    let mut best = Err(Error::Down(String::new()));
    for connection in connected {
        match survey(&connection).await {
            Ok(survey) if survey.healthy => return Ok(survey),
            answer => best = best.or(answer),
        }
    }
    if best.is_ok() {
        return best;
    }
    let addresses: BTreeSet<_> = known.iter().chain(&shared.dialer.url.hosts).collect();
    let answers = join_all(addresses.into_iter().map(|address| async move {
        survey(&shared.dialer.dial(address, &Purpose::Survey).await.map_err(Error::Down)?).await
    }));
    let rank = |answer: &Result<Survey>| answer.as_ref().ok().map(|survey| survey.healthy);
    answers.await.into_iter().max_by_key(rank).unwrap_or(best)
}

async fn survey(connection: &Connection) -> Result<Survey> {
    let info: String = connection.query(cmd("CLUSTER").arg("INFO")).await?;
    let ranges: Vec<Vec<Value>> = connection.query(cmd("CLUSTER").arg("SLOTS")).await?;
    let healthy = info.contains("cluster_state:ok");
    let mut survey = Survey { layout: Layout::new(), nodes: BTreeSet::new(), healthy };
    for range in ranges {
        let mut fields = range.into_iter();
        let mut bound = || parse::<u16>(fields.next().unwrap_or_default());
        let slots = bound()?..=bound()?;
        for (index, node) in fields.enumerate() {
            let mut node = parse::<Vec<Value>>(node)?.into_iter();
            let host: Option<String> = parse(node.next().unwrap_or_default())?;
            // A node that does not know its own address leaves it out.
            let host = host.filter(|host| !host.is_empty());
            let host = host.unwrap_or_else(|| connection.address.host.clone());
            let address = Address { host, port: parse(node.next().unwrap_or_default())? };
            if index == 0 {
                survey.layout.push((slots.clone(), address.clone()));
            }
            survey.nodes.insert(address);
        }
    }
    Ok(survey)
}
