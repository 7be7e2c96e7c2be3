use std::future::ready;

use bytes::Bytes;
use disco_proto::watch::{Events, Keys};
use disco_storage::Record;
use futures::FutureExt;

use super::*;

fn put(feed: &Arc<Feed>, namespace_id: u32, batch: &[Bytes], waiters: &Waiters) -> Version {
    let version = Version(feed.version().0 + 1);
    let value = Some(Record::plain(version, "value".into()).encode());
    let writes: Vec<_> = batch
        .iter()
        .map(|key| Write { key: keys::stored(namespace_id, key), value: value.clone() })
        .collect();
    let effects =
        Effects { changes: writes.len(), writes, expired: false, earliest_deadline: None, revised: None };
    feed.append(version, effects, Some(waiters));
    version
}

fn word(rng: &mut fastrand::Rng, least: usize) -> Bytes {
    (0..rng.usize(least..4)).map(|_| [0, 1, 0xff][rng.usize(..3)]).collect()
}

#[test]
fn a_read_gives_whole_batches_with_no_gap_or_says_that_it_cannot_and_memory_is_bounded() {
    const BUDGET: usize = 16 << 10;
    let mut outcomes = [0; 2];
    for seed in 0..50 {
        println!("seed {seed}");
        let (mut rng, memory) = (fastrand::Rng::with_seed(seed), FeedMemory::new(BUDGET as u64, 2));
        let feeds = [0, 1].map(|id| Feed::new(ShardId(id), Version(0), None, memory.clone()));
        let mut logs = [Vec::new(), Vec::new()];
        for _ in 0..300 {
            let (shard, namespace_id) = (rng.usize(..5) / 4, rng.u32(4..9) / 4);
            let batch: Vec<_> = (0..rng.usize(..4)).map(|_| word(&mut rng, 1)).collect();
            let version = put(&feeds[shard], namespace_id, &batch, &Waiters::default());
            logs[shard].extend(batch.into_iter().map(|key| (namespace_id, version.0, key)));
            let kept: usize = feeds.iter().map(|feed| feed.kept.lock().changes.len()).sum();
            assert!(kept * CHANGE_BYTES <= BUDGET);

            let (from, prefix) = (rng.u64(..=version.0), word(&mut rng, 0));
            let mut page = Page::new(namespace_id, &prefix, false, rng.usize(1..300));
            let read = feeds[shard].read(Version(from), || 0, &mut page);
            outcomes[usize::from(read.is_some())] += 1;
            let Some((Version(to), is_end)) = read else { continue };
            let due = logs[shard].iter().filter(|(id, at, key)| {
                *id == namespace_id && (from + 1..=to).contains(at) && key.starts_with(&prefix)
            });
            assert!(
                due.map(|(_, at, key)| (*at, key.clone()))
                    .eq(Events::parse(page.packed.clone().into()).unwrap().map(|it| (it.version, it.key)))
            );
            assert!(if is_end { to == version.0 } else { page.is_full() });
        }
    }
    assert!(outcomes.iter().all(|&count| count > 1_000), "{outcomes:?}");
}

#[test]
fn an_old_position_is_good_at_the_next_owner_if_its_namespace_has_not_changed() {
    let memory = FeedMemory::new(1 << 20, 1);
    let (feed, mut saved) = (Feed::new(ShardId(0), Version(5), None, memory.clone()), Timeline::default());
    let [quiet, busy] = [1, 2].map(|id| put(&feed, id, &["key".into()], &Waiters::default()));
    feed.save(&mut saved, |_| false);
    let next = Feed::new(ShardId(0), busy, Some(&saved), memory);
    let reached =
        [(1, quiet), (2, quiet), (3, Version(5)), (3, Version(4))].map(|(id, at)| next.reaches(id, at));
    assert_eq!(reached, [true, false, true, false]);
}

#[test]
fn a_waiter_is_woken_just_before_the_first_change_of_its_keys() {
    for seed in 0..200 {
        println!("seed {seed}");
        let (mut rng, waiters) = (fastrand::Rng::with_seed(seed), Waiters::default());
        let feed = Feed::new(ShardId(0), Version(0), None, FeedMemory::new(0, 1));
        let mut watch =
            |_| Keys { prefix: keys::stored(rng.u32(1..3), &word(&mut rng, 0)), exact: rng.bool() };
        let watched: Vec<_> = (0..20).map(&mut watch).collect();
        let waiting: Vec<_> =
            watched.iter().map(|keys| waiters.register(keys.clone(), vec![feed.clone()])).collect();
        let written: Vec<_> = (0..10).map(|_| (rng.u32(1..3), word(&mut rng, 1))).collect();
        written.iter().for_each(|(id, key)| _ = put(&feed, *id, std::slice::from_ref(key), &waiters));
        for (keys, waiting) in watched.iter().zip(waiting) {
            let before = written.iter().take_while(|(id, key)| !keys.cover(&keys::stored(*id, key))).count();
            assert_eq!(waiting.wait(ready(())).now_or_never(), Some(vec![Version(before as u64)]));
        }
        assert_eq!(waiters.count(), 0);
    }
}
