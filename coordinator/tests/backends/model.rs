//! Random transactions against a backend and a plain map.

use std::collections::BTreeMap;

use bytes::Bytes;
use disco_coordinator::backend::{Error, Folder, Key, Listing, Op, Revision, Stored};
use fastrand::Rng;

use crate::rig::{Rig, expect};

#[derive(Clone, Default)]
struct Model(BTreeMap<Key, Stored>);

impl Model {
    fn holds(&mut self, op: &Op) -> bool {
        let was_at = |old: Option<&Stored>, at: &Revision| old.is_some_and(|old| old.revision == *at);
        match op {
            Op::Create(key, data) => {
                self.0.insert(key.clone(), Stored { data: data.clone(), revision: Revision(0) }).is_none()
            }
            Op::Set(key, at, data) => {
                let new = Stored { data: data.clone(), revision: Revision(at.0 + 1) };
                was_at(self.0.insert(key.clone(), new).as_ref(), at)
            }
            Op::Delete(key, at) => was_at(self.0.remove(key).as_ref(), at),
            Op::Check(key, at) => was_at(self.0.get(key), at),
            Op::Exists(key) => self.0.contains_key(key),
            Op::Absent(key) => !self.0.contains_key(key),
        }
    }

    fn listing(&self, folder: Folder) -> Listing {
        let records = self.0.iter().filter(|(key, _)| key.folder == folder);
        records.map(|(key, stored)| (key.name.clone(), stored.clone())).collect()
    }

    /// Mostly a step that holds, so that transactions of several steps get through.
    fn random_op(&self, rng: &mut Rng) -> Op {
        let key = random_key(rng);
        let data: Bytes = (0..rng.usize(..6)).map(|_| rng.u8(..)).collect();
        let believed = match rng.u8(..8) {
            0 => rng.bool().then(|| Revision(rng.i32(0..3))),
            _ => self.0.get(&key).map(|stored| stored.revision),
        };
        match (believed, rng.u8(..5)) {
            (None, 0 | 1) => Op::Absent(key),
            (None, _) => Op::Create(key, data),
            (Some(_), 0) => Op::Exists(key),
            (Some(at), 1) => Op::Check(key, at),
            (Some(at), 2) => Op::Delete(key, at),
            (Some(at), _) => Op::Set(key, at, data),
        }
    }
}

fn random_key(rng: &mut Rng) -> Key {
    Key { folder: Folder::ALL[rng.usize(..Folder::ALL.len())], name: rng.char('a'..='c').into() }
}

pub async fn random_transactions_match_the_model(rig: Rig) {
    let seed = std::env::var("SEED").map_or_else(|_| fastrand::u64(..), |seed| seed.parse().unwrap());
    println!("SEED={seed}");
    let mut rng = Rng::with_seed(seed);
    let (store, observer) = (rig.connect(), rig.connect());
    let mut watches = Folder::ALL.map(|folder| observer.watch(folder));
    let mut shown = Folder::ALL.map(|_| None);
    let mut model = Model::default();
    let mut conflicts = 0;
    for round in 0..500 {
        let (mut after, mut holds, mut ops) = (model.clone(), true, Vec::new());
        for _ in 0..rng.usize(..5) {
            let op = after.random_op(&mut rng);
            holds &= after.holds(&op);
            ops.push(op);
        }
        let wanted = if holds { Ok(()) } else { Err(Error::Conflict) };
        assert_eq!(store.commit(ops.clone()).await, wanted, "{ops:?}");
        if holds {
            model = after;
        } else {
            conflicts += 1;
        }
        let key = random_key(&mut rng);
        assert_eq!(store.read(&key).await.unwrap().as_ref(), model.0.get(&key));
        let current = model.listing(key.folder);
        assert_eq!(store.list(key.folder).await.unwrap(), current);
        let index = key.folder as usize;
        if round % 5 == 0 && shown[index].as_ref() != Some(&current) {
            expect(&mut watches[index], &current).await;
            shown[index] = Some(current);
        }
    }
    assert!((10..400).contains(&conflicts), "{conflicts} conflicts: the mix tests too little");
}
