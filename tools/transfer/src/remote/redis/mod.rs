//! Copies the strings of one database of a running Redis, with their lifetimes.

mod connection;

use std::time::Duration;

use disco_proto::limits::{MAX_KEY_BYTES, MAX_VALUE_BYTES};
use redis_async::resp::RespValue;

use self::connection::{Connection, parse, unexpected};
use super::{Remote, Sink};
use crate::Error;
use crate::limits::{PAGE_BYTES, SCAN_KEYS};

pub async fn read(remote: &Remote, sink: &mut Sink<'_>) -> Result<(), Error> {
    let (mut redis, database) = (Connection::open(remote).await?, remote.url.database);
    let info: String = redis.call(&[b"INFO"]).await?;
    refuse_partial(&info)?;
    let with_keys = info.lines().filter_map(|line| line.strip_prefix("db")?.split_once(':')?.0.parse().ok());
    sink.copied.other_databases = with_keys.filter(|&other| other != database).collect();
    if database != 0 {
        redis.call::<()>(&[b"SELECT", database.to_string().as_bytes()]).await?;
    }
    let (mut cursor, count) = (b"0".to_vec(), SCAN_KEYS.to_string());
    loop {
        let keys;
        (cursor, keys) = redis.call(&[b"SCAN", &cursor, b"COUNT", count.as_bytes()]).await?;
        // Redis holds the replies that wait for us in its own memory, so only so many bytes are asked for at once.
        let (mut batch, mut bytes) = (Vec::new(), 0);
        for (key, length) in strings_among(&mut redis, keys, sink).await? {
            batch.push(key);
            bytes += length;
            if bytes >= PAGE_BYTES {
                copy(&mut redis, &batch, sink).await?;
                (batch, bytes) = (Vec::new(), 0);
            }
        }
        copy(&mut redis, &batch, sink).await?;
        if cursor == b"0" {
            return Ok(());
        }
    }
}

/// Refuses a server that may have only some of the keys.
fn refuse_partial(info: &str) -> Result<(), Error> {
    let says = |fact| info.lines().any(|line| line == fact);
    if says("cluster_enabled:1") {
        let cause = "it is a node of a Redis Cluster, and has only some of the keys; gather them in one Redis, and \
                     import that";
        return Err(Error::Refused(cause.to_owned()));
    }
    if says("master_link_status:down") {
        return Err(Error::Failed(
            "it is a replica that has no link to its primary; give the primary".to_owned(),
        ));
    }
    Ok(())
}

/// Those that DISCO can store, each with the length of its value. The others are counted.
async fn strings_among(
    redis: &mut Connection,
    keys: Vec<Vec<u8>>,
    sink: &mut Sink<'_>,
) -> Result<Vec<(Vec<u8>, usize)>, Error> {
    for key in &keys {
        redis.send(&[b"STRLEN", key]).await?;
    }
    let (mut strings, left_out) = (Vec::new(), &mut sink.copied.left_out);
    for key in keys {
        match unless_other_type(redis.receive().await?).map(parse::<usize>).transpose()? {
            None => left_out.not_strings += 1,
            Some(_) if key.is_empty() => left_out.empty_key += 1,
            Some(length) if key.len() > MAX_KEY_BYTES || length > MAX_VALUE_BYTES => left_out.too_long += 1,
            Some(length) => strings.push((key, length)),
        }
    }
    Ok(strings)
}

/// A key may have changed in any way since it was measured.
async fn copy(redis: &mut Connection, keys: &[Vec<u8>], sink: &mut Sink<'_>) -> Result<(), Error> {
    // One byte more than fits.
    let last_byte = MAX_VALUE_BYTES.to_string();
    for key in keys {
        // A value and its lifetime are of one moment.
        redis.send(&[b"MULTI"]).await?;
        redis.send(&[b"GETRANGE", key, b"0", last_byte.as_bytes()]).await?;
        redis.send(&[b"PTTL", key]).await?;
        redis.send(&[b"EXEC"]).await?;
    }
    for key in keys {
        for _before_exec in 0..3 {
            parse::<String>(redis.receive().await?)?;
        }
        let RespValue::Array(results) = parse(redis.receive().await?)? else { return Err(unexpected()) };
        let [value, ttl] = results.try_into().map_err(|_| unexpected())?;
        let left_out = &mut sink.copied.left_out;
        match (unless_other_type(value).map(parse::<Vec<u8>>).transpose()?, parse::<i64>(ttl)?) {
            (_, -2) => left_out.gone += 1,
            (None, _) => left_out.not_strings += 1,
            (Some(value), _) if value.len() > MAX_VALUE_BYTES => left_out.too_long += 1,
            // -1 stands for no lifetime. A key lives through its last millisecond.
            (Some(value), ms) => {
                sink.push(key, &value, u64::try_from(ms).ok().map(|ms| Duration::from_millis(ms + 1))).await?
            }
        }
    }
    Ok(())
}

fn unless_other_type(reply: RespValue) -> Option<RespValue> {
    (!matches!(&reply, RespValue::Error(text) if text.starts_with("WRONGTYPE"))).then_some(reply)
}
