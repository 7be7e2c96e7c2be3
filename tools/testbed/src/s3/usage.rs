//! The kinds of request, and counts of them.

use std::iter::Sum;
use std::ops::Sub;

use super::http::Request;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Call {
    /// Also each step of an upload in parts.
    Put,
    Get,
    Head,
    List,
    /// Of one object or of many.
    Delete,
}

impl Call {
    pub(super) fn of(request: &Request) -> Self {
        match request.method.as_str() {
            "GET" if request.parameter("list-type").is_some() => Self::List,
            "GET" => Self::Get,
            "HEAD" => Self::Head,
            "DELETE" => Self::Delete,
            "POST" if request.parameter("delete").is_some() => Self::Delete,
            _ => Self::Put,
        }
    }
}

/// What clients have asked of a proxy, whatever became of it. Subtract an earlier one, or sum those of several.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Usage {
    pub puts: u64,
    pub gets: u64,
    pub heads: u64,
    pub lists: u64,
    pub deletes: u64,
    /// In the bodies of requests.
    pub bytes_up: u64,
    /// In the bodies of replies.
    pub bytes_down: u64,
    pub connections: u64,
    /// Requests that a fault has befallen.
    pub faulted: u64,
}

impl Usage {
    pub fn requests(&self) -> u64 {
        self.puts + self.gets + self.heads + self.lists + self.deletes
    }

    pub(super) fn count(&mut self, call: Call, bytes: usize) {
        self.bytes_up += bytes as u64;
        *match call {
            Call::Put => &mut self.puts,
            Call::Get => &mut self.gets,
            Call::Head => &mut self.heads,
            Call::List => &mut self.lists,
            Call::Delete => &mut self.deletes,
        } += 1;
    }

    fn combine(self, other: Self, with: fn(u64, u64) -> u64) -> Self {
        Self {
            puts: with(self.puts, other.puts),
            gets: with(self.gets, other.gets),
            heads: with(self.heads, other.heads),
            lists: with(self.lists, other.lists),
            deletes: with(self.deletes, other.deletes),
            bytes_up: with(self.bytes_up, other.bytes_up),
            bytes_down: with(self.bytes_down, other.bytes_down),
            connections: with(self.connections, other.connections),
            faulted: with(self.faulted, other.faulted),
        }
    }
}

impl Sub for Usage {
    type Output = Self;

    fn sub(self, earlier: Self) -> Self {
        self.combine(earlier, u64::saturating_sub)
    }
}

impl Sum for Usage {
    fn sum<I: Iterator<Item = Self>>(all: I) -> Self {
        all.fold(Self::default(), |sum, one| sum.combine(one, u64::saturating_add))
    }
}
