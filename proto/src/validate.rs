//! Checks of requests against the limits. Clients run them to refuse early, and servers because they must.

use crate::limits::*;
use crate::v1::{Condition, CreateNamespaceRequest, Failure, GetRangeRequest, Mode, Mutation, Namespace};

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

pub fn range(range: &GetRangeRequest) -> Result<(), Failure> {
    at_most("the prefix", range.prefix.len(), MAX_KEY_BYTES, "bytes")?;
    at_most("the key to start after", range.start_after.len(), MAX_KEY_BYTES, "bytes")
}

/// Checks a put, a delete or a batch, and returns the token that its keys share.
pub fn write(
    namespace: &Namespace,
    conditions: &[Condition],
    mutations: &[Mutation],
) -> Result<u64, Failure> {
    at_most("the batch", conditions.len() + mutations.len(), MAX_BATCH_OPERATIONS, "operations")?;
    let Some(first) = mutations.first() else {
        return Err(Failure::invalid("the batch has no put or delete"));
    };
    let routing_key = namespace.routing_key(&first.key);
    let conditions = conditions.iter().map(|condition| (&condition.key, 0));
    let mutations =
        mutations.iter().map(|write| (&write.key, write.value.as_ref().map_or(0, |value| value.len())));
    let mut bytes = 0;
    for (each_key, value_bytes) in conditions.chain(mutations) {
        key(each_key)?;
        at_most("the value", value_bytes, MAX_VALUE_BYTES, "bytes")?;
        if namespace.routing_key(each_key) != routing_key {
            return Err(not_atomic(namespace));
        }
        bytes += each_key.len() + value_bytes;
    }
    at_most("the batch", bytes, MAX_BATCH_BYTES, "bytes")?;
    Ok(crate::token(namespace.id, routing_key))
}

fn not_atomic(namespace: &Namespace) -> Failure {
    let rule = match namespace.mode() {
        Mode::Locality => format!("they must share their first {} bytes", namespace.prefix_len),
        Mode::Default | Mode::Write => "a batch of several keys needs a LOCALITY namespace".to_owned(),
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
    })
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
}
