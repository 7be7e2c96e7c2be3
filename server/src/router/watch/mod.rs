//! Watches: answers polls from the shards' feeds and history, and follows the owners for callers that do no routing.

mod gateway;
mod limit;
mod poll;
mod read;
mod turns;

pub use self::limit::WatchLimit;
