//! Checks of requests against the limits. Clients run them to refuse early, and servers because they must.

use std::collections::HashSet;

use bytes::Bytes;

use crate::limits::*;
use crate::v1::change::Action;
use crate::v1::{
    Change, Condition, CreateNamespaceRequest, Failure, Mode, Mutation, Namespace, Pair, Poll, RangeRequest,
    Transaction,
};

const SHOWN_KEY_BYTES: usize = 100;

fn at_most(what: &str, size: usize, limit: usize, unit: &str) -> Result<(), Failure> {
    if size > limit {
        return Err(Failure::invalid(format!("{what} has {size} {unit}, over the limit of {limit}")));
    }
    Ok(())
}

pub fn key(key: &[u8]) -> Result<(), Failure> {
    if key.is_empty() {
        return Err(Failure::invalid("the key is empty; a key has at least 1 byte"));
    }
    at_most("the key", key.len(), MAX_KEY_BYTES, "bytes")
}

pub fn ttl(ttl_ms: u64) -> Result<(), Failure> {
    if ttl_ms == 0 {
        return Err(Failure::invalid("the lifetime is 0; it is at least 1 ms"));
    }
    kept("the lifetime", ttl_ms)
}

pub fn history(history_ms: u64) -> Result<(), Failure> {
    kept("the history", history_ms)
}

fn kept(what: &str, ms: u64) -> Result<(), Failure> {
    if ms > MAX_KEPT_DAYS * 24 * 60 * 60 * 1_000 {
        return Err(Failure::invalid(format!("{what} is over the limit of {MAX_KEPT_DAYS} days")));
    }
    Ok(())
}

/// With `exact`, it stands for one key.
pub fn prefix(prefix: &[u8], exact: bool) -> Result<(), Failure> {
    if exact { key(prefix) } else { at_most("the prefix", prefix.len(), MAX_KEY_BYTES, "bytes") }
}

pub fn poll(poll: &Poll) -> Result<(), Failure> {
    let needs_positions = !poll.in_turn && (poll.wait_ms > 0 || !poll.positions.is_empty());
    if poll.shards.is_empty() || (needs_positions && poll.positions.len() != poll.shards.len()) {
        return Err(Failure::invalid("a poll names at least one shard, and as a rule a position for each"));
    }
    let mut is_named = [false; MAX_SHARDS as usize];
    let mut is_new =
        |&shard: &u32| is_named.get_mut(shard as usize).is_some_and(|it| !std::mem::replace(it, true));
    if !poll.shards.iter().all(&mut is_new) {
        return Err(Failure::invalid("a poll names a shard twice, or one that no cluster has"));
    }
    prefix(&poll.prefix, poll.exact || poll.in_turn)
}

pub fn range(range: &RangeRequest) -> Result<(), Failure> {
    prefix(&range.prefix, range.exact)?;
    if range.with_positions && (range.reverse || range.limit > 0) {
        return Err(Failure::invalid("a range with positions takes no limit or direction"));
    }
    bounds(&range.start, &range.end)
}

/// An empty `end` is none.
pub fn bounds(start: &[u8], end: &[u8]) -> Result<(), Failure> {
    // A range that starts after a key starts at that key and a zero.
    at_most(
        "the start of the range",
        start.strip_suffix(&[0]).unwrap_or(start).len(),
        MAX_KEY_BYTES,
        "bytes",
    )?;
    at_most("the end of the range", end.len(), MAX_KEY_BYTES, "bytes")?;
    if !end.is_empty() && start > end {
        return Err(Failure::invalid(
            "the start of the range is after its end; give the lesser key as the start, also in reverse",
        ));
    }
    Ok(())
}

/// `all` says that the caller means the whole namespace.
pub fn deleted_range(deleted: &RangeRequest, all: bool) -> Result<(), Failure> {
    if !all && [&deleted.prefix, &deleted.start, &deleted.end].iter().all(|part| part.is_empty()) {
        return Err(Failure::invalid("the range is the whole namespace; to delete every key, ask for `all`"));
    }
    range(deleted)?;
    whole_keys(&deleted.prefix, &deleted.start, &deleted.end)
}

/// Refuses a bound that leaves the prefix out, and so would take all of its keys or none.
pub fn whole_keys(prefix: &[u8], start: &[u8], end: &[u8]) -> Result<(), Failure> {
    let is_inside = |bound: &[u8]| bound.is_empty() || bound.starts_with(prefix);
    if !is_inside(start) || !(is_inside(end) || crate::after_prefix(prefix).as_deref() == Some(end)) {
        return Err(Failure::invalid(
            "a bound of the range does not begin with the prefix; give it as a whole key",
        ));
    }
    Ok(())
}

pub fn keys(keys: &[Bytes]) -> Result<(), Failure> {
    at_most("the call", keys.len(), MAX_MANY_KEYS, "keys")?;
    keys.iter().enumerate().try_for_each(|(index, each)| key(each).map_err(at(index)))
}

pub fn pairs(pairs: &[Pair]) -> Result<(), Failure> {
    at_most("the call", pairs.len(), MAX_MANY_KEYS, "keys")?;
    let mut seen = HashSet::with_capacity(pairs.len());
    pairs.iter().enumerate().try_for_each(|(index, pair)| {
        key(&pair.key)
            .and(at_most("the value", pair.value.len(), MAX_VALUE_BYTES, "bytes"))
            .map_err(at(index))?;
        let repeated = || at(index)(Failure::invalid("the key is given twice, and the puts have no order"));
        seen.insert(&pair.key).then_some(()).ok_or_else(repeated)
    })
}

fn at(index: usize) -> impl Fn(Failure) -> Failure {
    move |failure| Failure::invalid(format!("at index {index}: {}", failure.message))
}

/// Returns the first key.
pub fn peek(peeked: &[Bytes]) -> Result<&Bytes, Failure> {
    at_most("the peek", peeked.len(), MAX_BATCH_OPERATIONS, "keys")?;
    keys(peeked)?;
    peeked.first().ok_or_else(|| Failure::invalid("the peek has no key"))
}

/// Checks a put, a delete or a batch, and returns the token that its keys share.
pub fn write(
    namespace: &Namespace,
    conditions: &[Condition],
    mutations: &[Mutation],
) -> Result<u64, Failure> {
    let sizes = mutations.iter().map(|write| (&write.key, write.value.as_ref().map_or(0, Bytes::len)));
    batch(namespace, conditions, sizes)
}

/// The same for a batch that may have adds and lifetimes.
pub fn update(namespace: &Namespace, conditions: &[Condition], changes: &[Change]) -> Result<u64, Failure> {
    actions(changes)?;
    batch(namespace, conditions, changes.iter().map(key_and_size))
}

/// Returns the key that chooses its home: the shard that decides it.
pub fn transaction(transaction: &Transaction) -> Result<&Bytes, Failure> {
    let Transaction { conditions, reads, changes, .. } = transaction;
    let count = conditions.len() + reads.len() + changes.len();
    at_most("the transaction", count, MAX_BATCH_OPERATIONS, "conditions, reads and writes")?;
    actions(changes)?;
    let unwritten = reads.iter().chain(conditions.iter().map(|condition| &condition.key));
    let mut all = changes.iter().map(key_and_size).chain(unwritten.map(|key| (key, 0)));
    let mut bytes = 0;
    for (each_key, value_bytes) in all.clone() {
        key(each_key)?;
        at_most("the value", value_bytes, MAX_VALUE_BYTES, "bytes")?;
        bytes += each_key.len() + value_bytes;
    }
    at_most("the transaction", bytes, MAX_BATCH_BYTES, "bytes")?;
    let empty = || Failure::invalid("the transaction has no condition, read or write");
    all.next().map(|(first, _)| first).ok_or_else(empty)
}

/// For the values that a transaction reads.
pub fn read_bytes(bytes: usize) -> Result<(), Failure> {
    if bytes > MAX_BATCH_BYTES {
        return Err(Failure::invalid(format!(
            "the values that the transaction reads are over the limit of {MAX_BATCH_BYTES} bytes; read fewer keys"
        )));
    }
    Ok(())
}

fn key_and_size(change: &Change) -> (&Bytes, usize) {
    (&change.key, if let Some(Action::Put(value)) = &change.action { value.len() } else { 0 })
}

fn actions(changes: &[Change]) -> Result<(), Failure> {
    for (index, change) in changes.iter().enumerate() {
        let checked = match (&change.action, change.ttl_ms) {
            (None | Some(Action::Delete(false)), _) => {
                Err(Failure::invalid("the change has no action that this server knows"))
            }
            (_, None) => Ok(()),
            (Some(Action::Put(_)), Some(ttl_ms)) => ttl(ttl_ms),
            (_, Some(_)) => Err(Failure::invalid("only a put takes a lifetime")),
        };
        checked.map_err(|failure| if changes.len() > 1 { at(index)(failure) } else { failure })?;
    }
    Ok(())
}

/// `writes` are keys with the sizes of their values.
fn batch<'a>(
    namespace: &Namespace,
    conditions: &'a [Condition],
    writes: impl ExactSizeIterator<Item = (&'a Bytes, usize)> + Clone,
) -> Result<u64, Failure> {
    at_most("the batch", conditions.len() + writes.len(), MAX_BATCH_OPERATIONS, "operations")?;
    let Some((first, _)) = writes.clone().next() else {
        return Err(Failure::invalid("the batch has no put or delete"));
    };
    let routing_key = namespace.routing_key(first);
    let mut bytes = 0;
    for (each_key, value_bytes) in conditions.iter().map(|condition| (&condition.key, 0)).chain(writes) {
        key(each_key)?;
        at_most("the value", value_bytes, MAX_VALUE_BYTES, "bytes")?;
        if namespace.routing_key(each_key) != routing_key {
            return Err(not_atomic(namespace, [routing_key, namespace.routing_key(each_key)]));
        }
        bytes += each_key.len() + value_bytes;
    }
    at_most("the batch", bytes, MAX_BATCH_BYTES, "bytes")?;
    Ok(crate::token(namespace.id, routing_key))
}

fn not_atomic(namespace: &Namespace, routing_keys: [&[u8]; 2]) -> Failure {
    let rule = match namespace.mode() {
        Mode::Locality => format!("they must share their first {} bytes", namespace.prefix_len),
        Mode::Delimiter => {
            let shown = |key: &[u8]| key[..key.len().min(SHOWN_KEY_BYTES)].escape_ascii().to_string();
            format!("they have \"{}\" and \"{}\"", shown(routing_keys[0]), shown(routing_keys[1]))
        }
        Mode::Default | Mode::Write | Mode::Etcd => {
            "a batch of several keys needs a LOCALITY namespace; a transaction takes any keys".to_owned()
        }
    };
    Failure::invalid(format!(
        "the keys of the batch do not share a routing key, so it cannot be atomic: {rule}"
    ))
}

pub fn namespace_name(name: &str) -> Result<(), Failure> {
    at_most("the namespace name", name.len(), MAX_NAMESPACE_NAME_BYTES, "bytes")?;
    let allowed = |c: char| c.is_ascii_alphanumeric() || matches!(c, '-' | '_' | '.');
    if !name.starts_with(|c: char| c.is_ascii_alphanumeric()) || !name.chars().all(allowed) {
        return Err(Failure::invalid(format!(
            "{name:?} is not a namespace name: start with a letter or digit, and use only those, '-', '_' and '.'"
        )));
    }
    Ok(())
}

/// The namespace that `request` describes, with defaults filled in and no id yet.
pub fn new_namespace(request: &CreateNamespaceRequest) -> Result<Namespace, Failure> {
    namespace_name(&request.name)?;
    let mode = Mode::try_from(request.mode)
        .map_err(|_| Failure::invalid(format!("{} is not a mode that this version knows", request.mode)))?;
    at_most("the prefix length", request.prefix_len as usize, MAX_KEY_BYTES, "bytes")?;
    at_most("the batch size", request.batch_size as usize, MAX_BATCH_SIZE as usize, "writes")?;
    delimiter(request, mode)?;
    history(request.history_ms)?;
    let setting = |what: &str, given: u32, needs: Mode, default: u32| match (mode == needs, given) {
        (true, 0) => Ok(default),
        (true, _) | (false, 0) => Ok(given),
        (false, _) => {
            let needs = needs.as_str_name().trim_start_matches("MODE_");
            Err(Failure::invalid(format!("a {what} applies only in {needs} mode")))
        }
    };
    Ok(Namespace {
        name: request.name.clone(),
        id: 0,
        mode: mode.into(),
        prefix_len: setting("prefix length", request.prefix_len, Mode::Locality, DEFAULT_PREFIX_LEN)?,
        batch_size: setting("batch size", request.batch_size, Mode::Write, DEFAULT_BATCH_SIZE)?,
        delimiter: request.delimiter.clone(),
        segments: if mode == Mode::Delimiter { request.segments.max(1) } else { 0 },
        history_ms: request.history_ms,
    })
}

fn delimiter(request: &CreateNamespaceRequest, mode: Mode) -> Result<(), Failure> {
    at_most("the delimiter", request.delimiter.len(), MAX_DELIMITER_BYTES, "bytes")?;
    at_most("the routing key", request.segments as usize, MAX_SEGMENTS as usize, "segments")?;
    Err(Failure::invalid(match (mode, request.delimiter.is_empty()) {
        (Mode::Delimiter, true) => "the delimiter is empty; it has at least 1 byte",
        (Mode::Delimiter, false) if request.prefix_len > 0 => "give a delimiter or a prefix length, not both",
        (Mode::Locality, false) => "on the wire, a delimiter needs MODE_DELIMITER",
        (Mode::Default | Mode::Write | Mode::Etcd, false) => "a delimiter applies only in LOCALITY mode",
        (_, true) if request.segments > 0 => "segments apply only with a delimiter",
        _ => return Ok(()),
    }))
}

#[cfg(test)]
mod tests {
    use super::*;

    fn put(key: &[u8], value_bytes: usize) -> Mutation {
        Mutation { key: key.to_vec().into(), value: Some(vec![0; value_bytes].into()) }
    }

    fn refusal(mutations: &[Mutation]) -> Option<String> {
        let namespace = Namespace { id: 1, mode: Mode::Locality.into(), prefix_len: 1, ..Default::default() };
        write(&namespace, &[], mutations).err().map(|failure| failure.message)
    }

    #[test]
    fn each_limit_admits_its_value_and_refuses_one_more() {
        assert_eq!(refusal(&[put(&[1; MAX_KEY_BYTES], MAX_VALUE_BYTES)]), None);
        assert!(refusal(&[put(&[1; MAX_KEY_BYTES + 1], 0)]).unwrap().contains("the key has 8193 bytes"));
        assert!(refusal(&[put(b"", 0)]).unwrap().contains("empty"));
        assert!(refusal(&[put(b"k", MAX_VALUE_BYTES + 1)]).unwrap().contains("the value"));
        assert_eq!(refusal(&vec![put(b"k", 0); 1_000]), None);
        assert!(refusal(&vec![put(b"k", 0); 1_001]).unwrap().contains("1001 operations"));
        assert_eq!(refusal(&vec![put(b"k", (1 << 20) - 1); 3]), None);
        assert!(refusal(&vec![put(b"k", 1 << 20); 3]).unwrap().contains("the batch has"));
        assert!(refusal(&[put(b"a1", 0), put(b"b1", 0)]).unwrap().contains("routing key"));
    }

    #[test]
    fn a_setting_of_another_mode_is_refused() {
        let request = |mode: Mode, prefix_len| CreateNamespaceRequest {
            name: "n".into(),
            mode: mode.into(),
            prefix_len,
            ..Default::default()
        };
        assert_eq!(new_namespace(&request(Mode::Locality, 0)).unwrap().prefix_len, DEFAULT_PREFIX_LEN);
        assert!(new_namespace(&request(Mode::Write, 4)).unwrap_err().message.contains("LOCALITY"));
    }

    #[test]
    fn a_delimiter_is_never_ignored() {
        let create = |mode: Mode, delimiter: &'static str, segments, prefix_len| {
            let (name, mode, delimiter) = ("n".into(), mode.into(), delimiter.into());
            let request =
                CreateNamespaceRequest { name, mode, delimiter, segments, prefix_len, ..Default::default() };
            new_namespace(&request).map(|namespace| namespace.segments).map_err(|failure| failure.message)
        };
        assert_eq!(create(Mode::Delimiter, "/", 0, 0), Ok(1));
        assert_eq!(create(Mode::Delimiter, "0123456789abcdef", 64, 0), Ok(64));
        for (refused, cause) in [
            (create(Mode::Delimiter, "0123456789abcdefg", 1, 0), "17 bytes"),
            (create(Mode::Delimiter, "/", 65, 0), "65 segments"),
            (create(Mode::Delimiter, "", 1, 0), "empty"),
            (create(Mode::Delimiter, "/", 1, 4), "not both"),
            (create(Mode::Locality, "/", 0, 0), "MODE_DELIMITER"),
            (create(Mode::Write, "/", 0, 0), "LOCALITY"),
            (create(Mode::Locality, "", 2, 0), "only with a delimiter"),
        ] {
            assert!(refused.as_ref().is_err_and(|message| message.contains(cause)), "{refused:?}");
        }
    }
}
