//! How this server names itself to others.

use std::fmt;
use std::net::{IpAddr, Ipv4Addr, SocketAddr};
use std::num::ParseIntError;
use std::str::FromStr;

use serde::{Deserialize, Serialize};

use crate::config::Config;

#[derive(Clone, Debug)]
pub struct Node {
    pub id: NodeId,
    pub name: String,
    pub address: SocketAddr,
    /// `http://IP:PORT`, or `https://` with TLS.
    pub url: String,
    /// The fingerprint of its TLS certificate.
    pub certificate: Option<String>,
}

/// One run of one server. Written as 16 hex digits, so that no id starts another.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, PartialOrd, Ord, Serialize, Deserialize)]
#[serde(into = "String", try_from = "String")]
pub struct NodeId(u64);

impl fmt::Display for NodeId {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{:016x}", self.0)
    }
}

impl FromStr for NodeId {
    type Err = ParseIntError;

    fn from_str(text: &str) -> Result<Self, ParseIntError> {
        u64::from_str_radix(text, 16).map(Self)
    }
}

impl From<NodeId> for String {
    fn from(id: NodeId) -> Self {
        id.to_string()
    }
}

impl TryFrom<String> for NodeId {
    type Error = ParseIntError;

    fn try_from(text: String) -> Result<Self, ParseIntError> {
        text.parse()
    }
}

impl Node {
    pub fn new(config: &Config, bound: SocketAddr, certificate: Option<String>) -> Self {
        let ip = config.node_ip.unwrap_or_else(|| {
            let interfaces = if_addrs::get_if_addrs().unwrap_or_default();
            let usable = interfaces.iter().filter(|interface| !interface.is_link_local());
            reachable_ip(bound.ip(), &usable.map(if_addrs::Interface::ip).collect::<Vec<_>>())
        });
        let address = SocketAddr::new(ip, bound.port());
        let scheme = if certificate.is_some() { "https" } else { "http" };
        Self {
            id: NodeId(rand::random()),
            certificate,
            name: gethostname::gethostname().to_string_lossy().into_owned(),
            address,
            url: format!("{scheme}://{address}"),
        }
    }
}

/// IPv4 comes first because esub clients put the address in a URL without brackets.
fn reachable_ip(bound: IpAddr, interfaces: &[IpAddr]) -> IpAddr {
    if !bound.is_unspecified() {
        return bound;
    }
    let served = interfaces.iter().filter(|ip| ip.is_ipv4() || bound.is_ipv6());
    let outward = served.filter(|ip| !ip.is_loopback());
    outward.min_by_key(|ip| ip.is_ipv6()).copied().unwrap_or(Ipv4Addr::LOCALHOST.into())
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_bound_address_wins_then_the_first_outward_one() {
        let ip = |text: &str| text.parse::<IpAddr>().unwrap();
        let interfaces = ["127.0.0.1", "2001:db8::1", "192.0.2.7", "192.0.2.8"].map(ip);
        assert_eq!(reachable_ip(ip("127.0.0.1"), &interfaces), ip("127.0.0.1"));
        assert_eq!(reachable_ip(ip("::"), &interfaces), ip("192.0.2.7"));
        assert_eq!(reachable_ip(ip("::"), &interfaces[..2]), ip("2001:db8::1"));
        assert_eq!(reachable_ip(ip("0.0.0.0"), &interfaces[..2]), ip("127.0.0.1"));
    }
}
