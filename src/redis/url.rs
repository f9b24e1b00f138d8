//! The forms of `ESUB_CLUSTER`. No error quotes the URL, since any part of a malformed one may be
//! a piece of its password.

use std::fmt;

use percent_encoding::percent_decode_str;

const SCHEMES: &str = "expected a URL that starts with redis://, redis+sentinel:// or \
    redis+cluster://, or with rediss in place of redis for TLS";
const HOSTS: &str = "expected HOST or HOST:PORT, with an IPv6 address in brackets";

#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct Address {
    pub host: String,
    pub port: u16,
}

#[derive(Clone, Default, PartialEq, Eq)]
pub struct Login {
    pub user: Option<String>,
    pub password: Option<String>,
}

#[derive(Clone, PartialEq, Eq)]
pub enum Topology {
    Single,
    Sentinel { service: String },
    Cluster,
}

pub struct Url {
    pub topology: Topology,
    pub tls: bool,
    /// The server, the sentinels, or some nodes of the Cluster.
    pub hosts: Vec<Address>,
    pub login: Login,
    pub sentinel_login: Login,
    pub database: u16,
}

impl Url {
    pub fn parse(text: &str) -> Result<Self, &'static str> {
        let (scheme, rest) = text.split_once("://").ok_or(SCHEMES)?;
        let scheme = scheme.to_ascii_lowercase();
        let (transport, form) = scheme.split_once('+').unwrap_or((&scheme, ""));
        let tls = match transport {
            "redis" | "valkey" => false,
            "rediss" | "valkeys" => true,
            _ => return Err(SCHEMES),
        };
        let (rest, query) = rest.split_once('?').unwrap_or((rest, ""));
        let (authority, path) = rest.split_once('/').unwrap_or((rest, ""));
        if path.contains('@') || query.contains('@') {
            return Err("write / ? and @ in a password as %2F, %3F and %40");
        }
        let (login, hosts) = authority.rsplit_once('@').unwrap_or(("", authority));
        let (user, password) = login.split_once(':').unwrap_or((login, ""));
        let login = Login { user: decode(user)?, password: decode(password)? };
        let mut path = path.split('/').filter(|segment| !segment.is_empty());
        let (topology, default_port) = match form {
            "" => (Topology::Single, 6379),
            "cluster" => (Topology::Cluster, 6379),
            "sentinel" => {
                let service = decode(path.next().unwrap_or_default())?;
                let service = service.ok_or("expected redis+sentinel://HOSTS/SERVICE")?;
                (Topology::Sentinel { service }, 26379)
            }
            _ => return Err(SCHEMES),
        };
        let hosts = hosts.split(',').map(|host| Address::parse(host, default_port).ok_or(HOSTS));
        let hosts = hosts.collect::<Result<Vec<_>, _>>()?;
        let database = path.next().map_or(Ok(0), str::parse).ok().filter(|_| path.next().is_none());
        let database = database.ok_or("the path may only end in a database number")?;
        let sentinel_login = sentinel_login(query)?;
        if [&login, &sentinel_login].iter().any(|it| it.user.is_some() && it.password.is_none()) {
            return Err("expected USER:PASSWORD@ or :PASSWORD@ before the host");
        }
        match topology {
            Topology::Single if hosts.len() > 1 => {
                Err("several hosts need redis+sentinel:// or redis+cluster://")
            }
            Topology::Cluster if database != 0 => Err("a Redis Cluster has only database 0"),
            Topology::Single | Topology::Cluster if !query.is_empty() => {
                Err("only redis+sentinel:// takes parameters")
            }
            _ => Ok(Self { topology, tls, hosts, login, sentinel_login, database }),
        }
    }
}

fn sentinel_login(query: &str) -> Result<Login, &'static str> {
    let mut login = Login::default();
    for pair in query.split('&').filter(|pair| !pair.is_empty()) {
        match pair.split_once('=') {
            Some(("sentinel_user", user)) => login.user = decode(user)?,
            Some(("sentinel_password", password)) => login.password = decode(password)?,
            _ => return Err("the only parameters are sentinel_user and sentinel_password"),
        }
    }
    Ok(login)
}

fn decode(text: &str) -> Result<Option<String>, &'static str> {
    let text = percent_decode_str(text).decode_utf8().map_err(|_| "expected UTF-8")?;
    Ok((!text.is_empty()).then(|| text.into_owned()))
}

impl Address {
    fn parse(text: &str, default_port: u16) -> Option<Self> {
        let (host, port) = match text.strip_prefix('[') {
            Some(bracketed) => bracketed.split_once(']')?,
            None => text.split_at(text.find(':').unwrap_or(text.len())),
        };
        let port = match port {
            "" => default_port,
            port => port.strip_prefix(':')?.parse().ok().filter(|&port| port != 0)?,
        };
        let allowed = |c: char| c.is_ascii_alphanumeric() || "._-:".contains(c);
        (!host.is_empty() && host.chars().all(allowed)).then(|| Self { host: host.into(), port })
    }
}

impl fmt::Display for Address {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let Self { host, port } = self;
        if host.contains(':') { write!(f, "[{host}]:{port}") } else { write!(f, "{host}:{port}") }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn hosts(url: &Url) -> Vec<String> {
        url.hosts.iter().map(Address::to_string).collect()
    }

    #[test]
    fn every_form_is_read() {
        let url = Url::parse("rediss://ada:p%2Fw:@x@[::1]/3").unwrap();
        assert_eq!((url.tls, url.database, hosts(&url)), (true, 3, vec!["[::1]:6379".into()]));
        assert_eq!(url.login.user.as_deref(), Some("ada"));
        assert_eq!(url.login.password.as_deref(), Some("p/w:@x"));

        let url = Url::parse("redis+sentinel://:pw@a,b:7/main/2?sentinel_password=s+t").unwrap();
        assert!(url.topology == Topology::Sentinel { service: "main".into() });
        assert_eq!((url.database, hosts(&url)), (2, vec!["a:26379".into(), "b:7".into()]));
        assert_eq!(url.sentinel_login.password.as_deref(), Some("s+t"));

        let url = Url::parse("redis+cluster://a:1,b/").unwrap();
        assert!(url.topology == Topology::Cluster && !url.tls && url.login == Login::default());
    }

    #[test]
    fn malformed_urls_are_refused() {
        for url in [
            "localhost:6379",
            "http://a",
            "redis://",
            "redis://a,b",
            "redis://a:0",
            "redis://a:65536",
            "redis://::1",
            "redis://a/x",
            "redis://a/1/2",
            "redis://secret@a",
            "redis://user:12/34@a",
            "redis://a?sentinel_password=x",
            "redis+sentinel://a",
            "redis+sentinel://a/main?password=x",
            "redis+cluster://a/1",
        ] {
            assert!(Url::parse(url).is_err(), "{url}");
        }
    }
}
