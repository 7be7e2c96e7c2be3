//! Where a client starts looking for its cluster.

use disco_proto::secret::Secret;

use crate::Error;

/// More than anyone lists by hand. Each is asked at once when connecting.
const MAX_ENDPOINTS: usize = 1_024;

pub(crate) enum Seeds {
    Endpoints(Vec<String>),
    #[cfg(feature = "zookeeper")]
    ZooKeeper(super::zookeeper::Ensemble),
}

impl Seeds {
    pub fn endpoints(given: &[String]) -> Result<Self, Error> {
        if given.len() > MAX_ENDPOINTS {
            let count = given.len();
            return Err(Error::invalid(format!(
                "there are {count} endpoints, over the limit of {MAX_ENDPOINTS}"
            )));
        }
        let mut endpoints = Vec::new();
        for endpoint in given.iter().map(|endpoint| endpoint.trim()).filter(|endpoint| !endpoint.is_empty()) {
            check_address(endpoint)?;
            if !endpoints.iter().any(|known| known == endpoint) {
                endpoints.push(endpoint.to_owned());
            }
        }
        if endpoints.is_empty() {
            return Err(Error::invalid("there are no endpoints; give at least one server as host:port"));
        }
        Ok(Self::Endpoints(endpoints))
    }

    #[cfg(feature = "zookeeper")]
    pub fn coordinator(url: &str, login: Option<Secret>) -> Result<Self, Error> {
        Ok(Self::ZooKeeper(super::zookeeper::Ensemble::parse(url)?.with_login(login)))
    }

    #[cfg(not(feature = "zookeeper"))]
    pub fn coordinator(url: &str, _: Option<Secret>) -> Result<Self, Error> {
        Err(Error::invalid(format!(
            "connecting through {url:?} needs disco-client's Cargo feature `zookeeper`"
        )))
    }

    /// Whether the addresses come from the cluster's own records, and so can change.
    pub(super) fn are_members(&self) -> bool {
        !matches!(self, Self::Endpoints(_))
    }

    /// At least one address, or why there is none now.
    pub(super) async fn addresses(&self) -> Result<Vec<String>, Error> {
        match self {
            Self::Endpoints(endpoints) => Ok(endpoints.clone()),
            #[cfg(feature = "zookeeper")]
            Self::ZooKeeper(ensemble) => ensemble.members().await,
        }
    }
}

pub(super) fn check_address(address: &str) -> Result<(), Error> {
    let is_host = |host: &str| match host.strip_prefix('[').and_then(|host| host.strip_suffix(']')) {
        Some(ipv6) => ipv6.parse::<std::net::Ipv6Addr>().is_ok(),
        None => !host.is_empty() && host.chars().all(|c| c.is_ascii_alphanumeric() || "-._".contains(c)),
    };
    let is_port = |port: &str| !port.starts_with('+') && port.parse::<std::num::NonZeroU16>().is_ok();
    match address.rsplit_once(':') {
        Some((host, port)) if is_host(host) && is_port(port) => Ok(()),
        _ => Err(Error::invalid(format!(
            "{address:?} is not an address; write host:port, as in 127.0.0.1:7400"
        ))),
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn an_address_is_a_host_and_a_port_and_nothing_else() {
        for good in ["127.0.0.1:7400", "db-1.example.org:1", "[::1]:65535"] {
            assert!(check_address(good).is_ok(), "{good}");
        }
        for bad in [
            "",
            "host",
            ":1",
            "host:",
            "host:0",
            "host:65536",
            "h:+1",
            "::1:7",
            "http://h:1",
            "u@h:1",
            "h:1/",
        ] {
            assert!(check_address(bad).is_err(), "{bad}");
        }
    }

    #[tokio::test]
    async fn spaces_blanks_and_repeats_among_endpoints_make_no_difference() {
        let seeds = Seeds::endpoints(&["a:1", " b:2 ", "", "a:1"].map(String::from)).unwrap();
        assert_eq!(seeds.addresses().await.unwrap(), ["a:1", "b:2"]);
        assert!(Seeds::endpoints(&[" ".to_owned()]).is_err());
    }
}
