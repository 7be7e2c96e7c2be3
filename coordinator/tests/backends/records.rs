//! Records of format 1 that a cluster holds only for a moment, and that its stored copies therefore lack.

use std::fmt::Debug;

use disco_coordinator::backend::{Error, Revision, Stored};
use disco_coordinator::records::{Ledger, Member, Namespaces, Record, Shard, Singleton};
use serde_json::Value;

fn decode<T: Record>(text: &str) -> Result<T, Error> {
    let stored = Stored { data: text.to_owned().into(), revision: Revision::FIRST };
    T::decode(&Ledger::key(), &stored).map(|found| found.record)
}

/// Never change a text that is given to this.
fn assert_opens_whole<T: Record + Debug>(text: &str) {
    let written: Value = serde_json::from_slice(&decode::<T>(text).unwrap().encode()).unwrap();
    assert_eq!(written, text.parse::<Value>().unwrap());
}

#[test]
fn every_shape_of_format_1_opens_whole() {
    assert_opens_whole::<Ledger>(r#"{"format":1,"tick":9,"evictions":{"a:1":{"count":2,"last_tick":7}}}"#);
    for state in ["active", "draining", "leaving", "revoked"] {
        assert_opens_whole::<Member>(&format!(
            r#"{{"format":1,"address":"a:1","pid":7,"state":"{state}","namespaces_seen":3}}"#
        ));
    }
    assert_opens_whole::<Namespaces>(
        r#"{"format":1,"generation":5,"next_id":3,"list":[{"name":"n","id":2,"mode":"write","prefix_len":0,
            "batch_size":10,"nonce":4,"creating":true,"dropping_since":5}]}"#,
    );
    assert_opens_whole::<Shard>(
        r#"{"format":1,"epoch":2,"owner":{"id":"00000000000000aa","address":"a:1"},
            "checkpoint":{"epoch":2,"number":8},"log":{"log":"00000000000000aa","segment":3},
            "moving":{"to":"00000000000000bb","warm":true},
            "pins":[{"id":6,"until":40,"checkpoint":{"epoch":1,"number":5}},{"id":7,"until":41,"checkpoint":null}]}"#,
    );
}

#[test]
fn a_newer_record_is_refused_and_a_broken_one_is_damaged() {
    assert!(
        matches!(decode::<Shard>(r#"{"format":3}"#), Err(Error::Refused(why)) if why.contains("format 3"))
    );
    for broken in ["", "{}", r#"{"format":1,"epoch":"two"}"#] {
        assert!(matches!(decode::<Shard>(broken), Err(Error::Damaged(_))), "{broken}");
    }
}
