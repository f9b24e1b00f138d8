//! Following the layout of a Cluster.

use std::collections::BTreeSet;
use std::time::Duration;

use ::redis::cmd;
use futures_util::StreamExt;
use futures_util::stream::FuturesUnordered;

use crate::redis::connection::Connection;
use crate::redis::dial::Purpose;
use crate::redis::peer::Peer;
use crate::redis::routes::{Lane, Layout};
use crate::redis::url::Address;
use crate::redis::{Error, Result, Shared, Value, parse};

/// How long one node has before the next is asked too.
const HEAD_START: Duration = Duration::from_millis(100);
/// After no node has answered.
const PAUSE: Duration = Duration::from_millis(250);

/// What one node of a Cluster believes.
struct Survey {
    layout: Layout,
    /// Replicas too.
    nodes: BTreeSet<Address>,
    healthy: bool,
}

pub async fn follow(shared: &Shared) {
    let (mut nodes, mut doubts) = (BTreeSet::new(), shared.events.doubts());
    loop {
        match survey_cluster(shared, &nodes).await {
            Ok(survey) => {
                nodes = survey.nodes;
                shared.route(survey.layout);
                shared.report((!survey.healthy).then(|| "the Cluster's state is fail".into()));
            }
            Err(error) => {
                shared.report(Some(format!("no node of the Cluster answers: {}", error.reason())));
                tokio::time::sleep(PAUSE).await;
            }
        }
        doubts.next_look().await;
    }
}

async fn survey_cluster(shared: &Shared, known: &BTreeSet<Address>) -> Result<Survey> {
    let routes = shared.routes();
    let peers = routes.primaries.iter().map(|primary| primary.peer(Lane::Quick));
    let mut connected: Vec<_> = peers.flat_map(Peer::connection).collect();
    fastrand::shuffle(&mut connected);
    let in_turn = connected.into_iter().zip(0..).map(|(connection, turn)| async move {
        tokio::time::sleep(HEAD_START * turn).await;
        survey(&connection).await
    });
    if let Ok(survey) = best(in_turn.collect()).await {
        return Ok(survey);
    }
    let addresses: BTreeSet<_> = known.iter().chain(&shared.dialer.url.hosts).collect();
    let dialled = addresses.into_iter().map(|address| async move {
        survey(&shared.dialer.dial(address, &Purpose::Survey).await.map_err(Error::Down)?).await
    });
    best(dialled.collect()).await
}

/// The first word of a node that finds the Cluster healthy, since one cut off from it does not.
async fn best(
    mut surveys: FuturesUnordered<impl Future<Output = Result<Survey>>>,
) -> Result<Survey> {
    let mut best = Err(Error::Down(String::new()));
    while let Some(answer) = surveys.next().await {
        match answer {
            Ok(survey) if survey.healthy => return Ok(survey),
            answer => best = best.or(answer),
        }
    }
    best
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
