//! Partitions, for a cluster whose plan is [`proxied`](super::Plan::proxied).
//!
//! Each server has a row of ports. It advertises the first, the clients' proxy, and listens on the second. Then comes a
//! proxy for each server that dials it.

use std::io;
use std::net::{Ipv4Addr, SocketAddr, ToSocketAddrs};

use super::Cluster;
use crate::proxy::{Fault, Proxy};

const MAX_SERVERS: usize = 12;
pub(super) const PORTS_A_SERVER: u8 = FIRST_PEER_PORT + MAX_SERVERS as u8;
pub(super) const LISTEN_PORT: u8 = 1;
const FIRST_PEER_PORT: u8 = 2;

/// One end of a connection. The master is a server.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Party {
    Clients,
    Server(usize),
    Coordinator,
}

/// Carries the connections that `from` makes to `to`.
pub(super) struct Route {
    from: Party,
    to: Party,
    proxy: Proxy,
}

pub(super) fn peer_port_offset(server: usize) -> u8 {
    FIRST_PEER_PORT + server as u8
}

impl Cluster {
    /// Breaks all connections between two parties, whichever of them dials. It outlasts their restarts.
    ///
    /// [`Fault::DropRequests`] loses all that `from` sends to `to`, and [`Fault::DropReplies`] all that comes back.
    pub fn partition(&self, from: Party, to: Party, fault: Fault) {
        assert!(self.plan.proxied, "only a proxied plan has partitions");
        let reversed = match fault {
            Fault::DropRequests => Fault::DropReplies,
            Fault::DropReplies => Fault::DropRequests,
            both_ways => both_ways,
        };
        for route in &self.routes {
            if (route.from, route.to) == (from, to) {
                route.proxy.inject(fault);
            } else if (route.from, route.to) == (to, from) {
                route.proxy.inject(reversed);
            }
        }
    }

    /// The proxies between a server and the other servers.
    pub fn links_of(&self, server: usize) -> Vec<&Proxy> {
        let joins = |route: &&Route| match (route.from, route.to) {
            (Party::Server(from), Party::Server(to)) => (from == server) != (to == server),
            _ => false,
        };
        self.routes.iter().filter(joins).map(|route| &route.proxy).collect()
    }

    /// Ends every partition.
    pub fn heal_network(&self) {
        self.routes.iter().for_each(|route| route.proxy.heal());
    }

    /// Starts the proxies of the newest server.
    pub(super) fn add_routes(&mut self, new: usize) -> io::Result<()> {
        if new >= MAX_SERVERS {
            return Err(io::Error::other(format!("a proxied cluster has at most {MAX_SERVERS} servers")));
        }
        self.route_to_server(Party::Clients, new, 0)?;
        if let Some(ports) = &self.servers[new].etcd_ports {
            self.route(Party::Clients, Party::Server(new), ports.address(0), ports.address(LISTEN_PORT))?;
        }
        for other in 0..=new {
            self.route_to_server(Party::Server(other), new, peer_port_offset(other))?;
            if other != new {
                self.route_to_server(Party::Server(new), other, peer_port_offset(new))?;
            }
        }
        let url = self.coordinator_url();
        for host in split_url(&url).1.split(',') {
            let target = host.trim().to_socket_addrs()?.min().ok_or(io::ErrorKind::NotFound)?;
            self.route(Party::Server(new), Party::Coordinator, (Ipv4Addr::LOCALHOST, 0).into(), target)?;
        }
        Ok(())
    }

    fn route_to_server(&mut self, from: Party, to: usize, port: u8) -> io::Result<()> {
        let ports = &self.servers[to].ports;
        self.route(from, Party::Server(to), ports.address(port), ports.address(LISTEN_PORT))
    }

    fn route(&mut self, from: Party, to: Party, address: SocketAddr, target: SocketAddr) -> io::Result<()> {
        self.routes.push(Route { from, to, proxy: Proxy::start_at(address, target)? });
        Ok(())
    }

    /// The coordinator's URL, with this server's proxies for hosts.
    pub(super) fn proxied_coordinator_url(&self, server: usize) -> String {
        let ends = (Party::Server(server), Party::Coordinator);
        let routes = self.routes.iter().filter(|route| (route.from, route.to) == ends);
        let hosts: Vec<_> = routes.map(|route| route.proxy.address().to_string()).collect();
        let url = self.coordinator_url();
        let (scheme, _, path) = split_url(&url);
        format!("{scheme}://{}{path}", hosts.join(","))
    }
}

/// The scheme, the hosts and the path.
fn split_url(url: &str) -> (&str, &str, &str) {
    let (scheme, rest) = url.split_once("://").unwrap_or_default();
    let (hosts, path) = rest.split_at(rest.find('/').unwrap_or(rest.len()));
    (scheme, hosts, path)
}
