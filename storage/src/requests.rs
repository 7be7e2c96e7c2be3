//! What a shard remembers of recent writes, so that a repeated one is not applied again (I5).

use std::collections::BTreeMap;

use disco_proto::ids::Version;
use prost::Message;
use smallvec::SmallVec;

use crate::log::{Request, Unmet};

/// How a request was decided.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Decision {
    pub version: Version,
    pub unmet: Option<Unmet>,
    /// As its log entry has them. Remembering the sum of a single add takes no allocation.
    pub results: SmallVec<[i64; 2]>,
}

impl Decision {
    /// Eight results take about as much memory as a decision without any.
    fn size(&self) -> usize {
        1 + self.results.len() / 8
    }
}

#[derive(Debug, PartialEq, Eq)]
pub enum Seen {
    Never,
    Before(Decision),
    /// It may have been seen, so it must not be applied.
    Forgotten,
}

/// A request's decision is kept until its client says that it has finished, or its tick falls below the floor.
/// Either way, the request is refused from then on.
#[derive(Clone, Debug, Default, PartialEq)]
pub struct Requests {
    floor: u64,
    clients: BTreeMap<(u64, u64), Client>,
    decisions: usize,
}

#[derive(Clone, Debug, Default, PartialEq)]
struct Client {
    lowest_unfinished: u64,
    newest_tick: u64,
    /// By sequence number: the tick and the decision.
    decided: BTreeMap<u64, (u64, Decision)>,
}

impl Requests {
    /// Clients and decisions held. A decision with many results counts as several.
    pub fn size(&self) -> usize {
        self.clients.len() + self.decisions
    }

    /// Looks a request up, and forgets those that it says have finished.
    pub fn check(&mut self, request: &Request) -> Seen {
        if let Some(client) = self.clients.get_mut(&(request.client_high, request.client_low)) {
            self.decisions -= client.finish_below(request.lowest_unfinished);
            if let Some((_, decision)) = client.decided.get(&request.sequence) {
                return Seen::Before(decision.clone());
            }
            if request.sequence < client.lowest_unfinished {
                return Seen::Forgotten;
            }
        }
        if request.tick < self.floor { Seen::Forgotten } else { Seen::Never }
    }

    pub fn record(&mut self, request: &Request, decision: Decision) {
        let client = self.clients.entry((request.client_high, request.client_low)).or_default();
        self.decisions -= client.finish_below(request.lowest_unfinished);
        client.newest_tick = client.newest_tick.max(request.tick);
        self.decisions += decision.size();
        if let Some((_, replaced)) = client.decided.insert(request.sequence, (request.tick, decision)) {
            self.decisions -= replaced.size();
        }
    }

    pub fn raise_floor(&mut self, floor: u64) {
        if floor > self.floor {
            self.floor = floor;
            self.clients.retain(|_, client| {
                client.decided.retain(|_, (tick, _)| *tick >= floor);
                client.newest_tick >= floor
            });
            self.decisions = self.clients.values().map(Client::size).sum();
        }
    }

    /// The form for a checkpoint. Decisions after `durable` could still be lost, and are left out (I3).
    pub fn save(&self, durable: Version) -> SavedRequests {
        let clients = self.clients.iter().map(|(&(high, low), client)| {
            let decided = client.decided.iter().filter(|(_, (_, decision))| decision.version <= durable);
            let decided = decided.map(|(&sequence, (tick, decision))| {
                let Decision { version, unmet, results } = decision.clone();
                SavedDecision {
                    sequence,
                    tick: *tick,
                    version: version.0,
                    unmet,
                    results: results.into_vec(),
                }
            });
            let Client { lowest_unfinished, newest_tick, .. } = *client;
            SavedClient { high, low, lowest_unfinished, newest_tick, decided: decided.collect() }
        });
        SavedRequests { floor: self.floor, clients: clients.collect() }
    }

    pub fn load(saved: &SavedRequests) -> Self {
        let mut requests = Self { floor: saved.floor, ..Self::default() };
        for &SavedClient { high, low, lowest_unfinished, newest_tick, ref decided } in &saved.clients {
            let decided = decided.iter().map(|saved| {
                let SavedDecision { sequence, tick, version, unmet, results } = saved.clone();
                (sequence, (tick, Decision { version: Version(version), unmet, results: results[..].into() }))
            });
            let client = Client { lowest_unfinished, newest_tick, decided: decided.collect() };
            requests.clients.insert((high, low), client);
        }
        requests.decisions = requests.clients.values().map(Client::size).sum();
        requests
    }
}

impl Client {
    fn size(&self) -> usize {
        self.decided.values().map(|(_, decision)| decision.size()).sum()
    }

    /// Returns the size of the decisions that it dropped.
    fn finish_below(&mut self, sequence: u64) -> usize {
        self.lowest_unfinished = self.lowest_unfinished.max(sequence);
        let mut dropped = 0;
        while let Some(oldest) = self.decided.first_entry().filter(|oldest| *oldest.key() < sequence) {
            dropped += oldest.remove().1.size();
        }
        dropped
    }
}

#[derive(Clone, PartialEq, Message)]
pub struct SavedRequests {
    #[prost(uint64, tag = 1)]
    pub floor: u64,
    #[prost(message, repeated, tag = 2)]
    clients: Vec<SavedClient>,
}

#[derive(Clone, PartialEq, Message)]
struct SavedClient {
    #[prost(fixed64, tag = 1)]
    high: u64,
    #[prost(fixed64, tag = 2)]
    low: u64,
    #[prost(uint64, tag = 3)]
    lowest_unfinished: u64,
    #[prost(uint64, tag = 4)]
    newest_tick: u64,
    #[prost(message, repeated, tag = 5)]
    decided: Vec<SavedDecision>,
}

#[derive(Clone, PartialEq, Message)]
struct SavedDecision {
    #[prost(uint64, tag = 1)]
    sequence: u64,
    #[prost(uint64, tag = 2)]
    tick: u64,
    #[prost(uint64, tag = 3)]
    version: u64,
    #[prost(message, optional, tag = 4)]
    unmet: Option<Unmet>,
    #[prost(sint64, repeated, tag = 5)]
    results: Vec<i64>,
}
