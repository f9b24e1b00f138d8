//! Finding the primaries, and following them through failovers and resharding.

mod panel;
mod sentinels;
mod shards;

use std::sync::Arc;

use super::Shared;
use super::routes::whole;
use super::url::Topology;

pub async fn run(shared: Arc<Shared>) {
    match &shared.dialer.url.topology {
        Topology::Single => {
            shared.route(shared.dialer.url.hosts.iter().cloned().flat_map(whole).collect());
            shared.report(None);
        }
        Topology::Sentinel { service } => sentinels::follow(&shared, service).await,
        Topology::Cluster => shards::follow(&shared).await,
    }
}
