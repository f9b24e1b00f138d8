//! DogStatsD over UDP. A flush that fails is dropped: an absent agent costs the server nothing.

use std::collections::HashMap;
use std::net::{Ipv4Addr, Ipv6Addr, SocketAddr, UdpSocket};
use std::time::Duration;

use cadence::ext::{MetricValue, ToTimerValue};
use cadence::prelude::*;
use cadence::{BufferedUdpMetricSink, Metric, MetricBuilder, MetricResult, StatsdClient};
use tracing::debug;

use super::{Event, Labels, Metrics, Sample, Tally};
use crate::config::MetricSettings;
use crate::config::node::Node;

/// Fits one Ethernet frame with room for tunnels.
const MAX_DATAGRAM: usize = 1_432;
/// Datadog's limit, which also keeps every line within a datagram.
const MAX_TAG: usize = 200;
const LOOKUP_TIMEOUT: Duration = Duration::from_secs(2);

type Tags = Vec<(&'static str, String)>;

pub struct Statsd {
    agent: (String, u16),
    prefix: String,
    constant_tags: Tags,
    /// Counters and timings are sampled as totals and sent as increases. One that an outage hides stays here.
    sent: HashMap<(&'static str, Tags), (f64, u64)>,
}

impl Statsd {
    pub fn new(settings: &MetricSettings, node: &Node) -> Self {
        let mut constant_tags =
            vec![("esub_ip", node.address.ip().to_string()), ("esub_node", tag_text(&node.name))];
        let environment = settings.environment_name.as_deref();
        constant_tags.extend(environment.map(|name| ("environment", tag_text(name))));
        Self {
            agent: (settings.datadog_host.clone(), settings.datadog_port),
            prefix: tag_text(&settings.metric_prefix).replace(':', "_"),
            constant_tags,
            sent: HashMap::new(),
        }
    }

    pub async fn flush(&mut self, metrics: &Metrics, samples: &[Sample]) {
        let timings = metrics.take_unsent();
        let client = match self.connect().await {
            Ok(client) => client,
            Err(error) => return debug!(%error, "cannot reach the DogStatsD agent"),
        };
        for ((labels, key), tally) in timings {
            send_timing(&client, labels, key.as_deref(), tally);
        }
        for sample in samples {
            let tags = sample.labels.iter().map(|(name, value)| (*name, tag_text(value)));
            let tags: Tags = tags.collect();
            let mut increase = |sum: f64, count: u64| {
                let before = self.sent.insert((sample.name, sample.labels.clone()), (sum, count));
                let (sum_before, count_before) = before.unwrap_or_default();
                Some((sum - sum_before, count.saturating_sub(count_before))).filter(|it| it.1 > 0)
            };
            let name = sample.name;
            if let Some(series) = &sample.timings {
                if let Some((seconds, count)) = increase(series.total.seconds, series.total.count) {
                    let mean = Seconds(seconds / count as f64);
                    send(client.count_with_tags(&format!("{name}.count"), count), &tags);
                    send(client.time_with_tags(&format!("{name}.duration"), mean), &tags);
                }
            } else if !sample.is_counter {
                send(client.gauge_with_tags(name, sample.value), &tags);
            } else if let Some((_, count)) = increase(0.0, sample.value as u64) {
                send(client.count_with_tags(name, count), &tags);
            }
        }
        if let Err(error) = client.flush() {
            debug!(%error, "cannot send to the DogStatsD agent");
        }
    }

    /// Looks the host up for every flush, since an agent can start late or move.
    async fn connect(&self) -> Result<StatsdClient, Box<dyn std::error::Error>> {
        let lookup = tokio::net::lookup_host(self.agent.clone());
        let found = tokio::time::timeout(LOOKUP_TIMEOUT, lookup).await??;
        // Agents listen on IPv4, where `localhost` often resolves to IPv6 first.
        let agent = found.min_by_key(SocketAddr::is_ipv6).ok_or("the host has no address")?;
        let socket = match agent {
            _ if agent.ip().is_loopback() => UdpSocket::bind((agent.ip(), 0)),
            SocketAddr::V4(_) => UdpSocket::bind((Ipv4Addr::UNSPECIFIED, 0)),
            SocketAddr::V6(_) => UdpSocket::bind((Ipv6Addr::UNSPECIFIED, 0)),
        }?;
        socket.set_nonblocking(true)?;
        let sink = BufferedUdpMetricSink::with_capacity(agent, socket, MAX_DATAGRAM)?;
        let builder = StatsdClient::builder(&self.prefix, sink);
        let tags = self.constant_tags.iter();
        Ok(tags.fold(builder, |builder, (name, value)| builder.with_tag(name, value)).build())
    }
}

fn send_timing(client: &StatsdClient, labels: Labels, key: Option<&str>, tally: Tally) {
    let mut tags =
        vec![("route", labels.route.to_owned()), ("success", labels.success.to_string())];
    tags.extend(labels.auth.then(|| ("auth", "true".to_owned())));
    tags.extend(labels.confirmed.then(|| ("confirmed", "true".to_owned())));
    tags.extend(key.map(|key| ("key", tag_text(key))));
    let family = match labels.event {
        Event::Request => "",
        Event::SubReply => "sub_reply.",
        Event::PrepMessage => "prep_message.",
    };
    let mean = Seconds(tally.seconds / tally.count as f64);
    send(client.count_with_tags(&format!("{family}requests"), tally.count), &tags);
    send(client.time_with_tags(&format!("{family}duration"), mean), &tags);
    send(client.time_with_tags(&format!("{family}duration_max"), Seconds(tally.longest)), &tags);
}

fn send<'a, M: Metric + From<String>>(metric: MetricBuilder<'a, '_, M>, tags: &'a Tags) {
    tags.iter().fold(metric, |metric, (name, value)| metric.with_tag(name, value)).send();
}

/// cadence would cut a `Duration` to whole milliseconds.
struct Seconds(f64);

impl ToTimerValue for Seconds {
    fn try_to_value(self) -> MetricResult<MetricValue> {
        Ok(MetricValue::Float((self.0 * 1e9).round() / 1e6))
    }
}

/// The format has no escapes, so what would end a tag or a line is replaced.
fn tag_text(text: &str) -> String {
    let is_syntax =
        |c: char| matches!(c, ',' | '|' | '#' | '@') || c.is_whitespace() || c.is_control();
    text[..text.floor_char_boundary(MAX_TAG)].replace(is_syntax, "_")
}
