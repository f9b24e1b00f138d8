//! How this server names itself to others.

use std::net::{IpAddr, Ipv4Addr, SocketAddr};

use crate::config::Config;

#[derive(Clone, Debug)]
pub struct Node {
    pub name: String,
    pub address: SocketAddr,
    /// `http://IP:PORT`, or `https://` with TLS.
    pub url: String,
}

impl Node {
    pub fn new(config: &Config, bound: SocketAddr) -> Self {
        let ip = config.node_ip.unwrap_or_else(|| {
            let interfaces = if_addrs::get_if_addrs().unwrap_or_default();
            let usable = interfaces.iter().filter(|interface| !interface.is_link_local());
            reachable_ip(bound.ip(), &usable.map(if_addrs::Interface::ip).collect::<Vec<_>>())
        });
        let address = SocketAddr::new(ip, bound.port());
        let scheme = if config.tls_cert.is_some() { "https" } else { "http" };
        Self {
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
