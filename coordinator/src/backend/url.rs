//! Coordinator URLs.

use std::net::Ipv6Addr;

use super::Error;
use super::limits::{MAX_PATH_BYTES, is_plain_name};

#[derive(Debug, PartialEq, Eq)]
pub(super) enum Url {
    ZooKeeper { hosts: Vec<String>, path: String },
    Embedded { host: String },
}

impl Url {
    pub(super) fn parse(url: &str) -> Result<Self, Error> {
        parse(url.trim()).map_err(|cause| Error::Refused(format!("bad coordinator URL {url:?}: {cause}")))
    }
}

fn parse(url: &str) -> Result<Url, String> {
    let (scheme, rest) = url.split_once("://").unwrap_or_default();
    let rest = rest.strip_suffix('/').unwrap_or(rest);
    if scheme.eq_ignore_ascii_case("embedded") {
        return Ok(Url::Embedded { host: host(rest)? });
    }
    if !scheme.eq_ignore_ascii_case("zk") {
        return Err("it must start with zk://, as in zk://127.0.0.1:2181/disco, or with embedded://".into());
    }
    let (hosts, path) = rest.split_once('/').ok_or("it needs a path for the cluster, such as /disco")?;
    if !path.split('/').all(is_plain_name) {
        return Err(
            "each part of the path must be printable ASCII without spaces, and not empty, . or ..".into()
        );
    }
    if path.len() >= MAX_PATH_BYTES {
        return Err(format!("the path is longer than {MAX_PATH_BYTES} bytes"));
    }
    if path.split('/').next() == Some("zookeeper") {
        return Err("ZooKeeper keeps the path /zookeeper for itself".into());
    }
    Ok(Url::ZooKeeper {
        hosts: hosts.split(',').map(host).collect::<Result<_, _>>()?,
        path: format!("/{path}"),
    })
}

fn host(address: &str) -> Result<String, String> {
    let address = address.trim();
    let (name, port) = address.rsplit_once(':').ok_or_else(|| format!("{address:?} is not host:port"))?;
    let named = match name.strip_prefix('[').and_then(|name| name.strip_suffix(']')) {
        Some(ip) => ip.parse::<Ipv6Addr>().is_ok(),
        None => !name.is_empty() && name.chars().all(|c| c.is_ascii_alphanumeric() || "-._".contains(c)),
    };
    match port.parse::<u16>() {
        _ if !named => Err(format!("{name:?} is not a host name or address")),
        Ok(port @ 1..) => Ok(format!("{name}:{port}")),
        _ => Err(format!("{port:?} is not a port from 1 to 65535")),
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn reads_urls_as_people_type_them() {
        let hosts = vec!["a.b:1".to_owned(), "[::1]:2".to_owned()];
        assert_eq!(
            Url::parse(" ZK://a.b:1, [::1]:2/x/y/\n"),
            Ok(Url::ZooKeeper { hosts, path: "/x/y".into() })
        );
        assert_eq!(Url::parse("embedded://127.0.0.1:9"), Ok(Url::Embedded { host: "127.0.0.1:9".into() }));
    }

    #[test]
    fn names_the_cause_of_a_refusal() {
        for (url, cause) in [
            ("a:1/x", "must start with zk://"),
            ("http://a:1/x", "must start with zk://"),
            ("zk://a:1", "needs a path"),
            ("zk://a:1/", "needs a path"),
            ("zk://a/x", "not host:port"),
            ("zk://a:1,/x", "not host:port"),
            ("zk://:1/x", "not a host name"),
            ("zk://a:0/x", "not a port"),
            ("zk://a:65536/x", "not a port"),
            ("zk://a:1/x//y", "each part"),
            ("zk://a:1/x/..", "each part"),
            ("zk://a:1/zookeeper/x", "for itself"),
            (&format!("zk://a:1/{}", "x".repeat(MAX_PATH_BYTES)), "longer than"),
            ("embedded://a:1/x", "not a port"),
        ] {
            let message = Url::parse(url).unwrap_err().to_string();
            assert!(message.contains(cause), "{url}: {message}");
        }
    }

    #[test]
    fn whatever_is_accepted_reads_back_the_same() {
        let seed = fastrand::u64(..);
        println!("seed {seed}");
        let mut rng = fastrand::Rng::with_seed(seed);
        let pieces = ["a:1", "[::1]:7", ",", "/", "/x", ".", ":", " ", "é", "0"];
        for _ in 0..20_000 {
            let rest: String = (0..rng.usize(..7)).map(|_| pieces[rng.usize(..pieces.len())]).collect();
            if let Ok(Url::ZooKeeper { hosts, path }) = Url::parse(&format!("zk://{rest}")) {
                let again = Url::parse(&format!("zk://{}{path}", hosts.join(",")));
                assert_eq!(again, Ok(Url::ZooKeeper { hosts, path }));
            }
        }
    }
}
