//! Lifetimes and history.

use disco_storage::history::Changes;
use prost::Message;

use super::*;

/// The namespace of the keys `user1` to `user9`.
const NAMESPACE: u32 = u32::from_be_bytes(*b"user");

impl Rig {
    fn own(&mut self, action: Action) -> String {
        self.submit(Command { request: None, conditions: Vec::new(), action })
    }

    fn renew(&mut self, sequence: u64, key: &str, ttl: u64, conditions: &str) -> String {
        let action = Action::Renew(key.to_owned().into(), ttl);
        self.submit(Command { action, ..command(sequence, &format!(" if {conditions}")) })
    }

    fn sync_all(&mut self) {
        while self.machine.applied() < self.machine.last() {
            self.sync();
        }
    }

    fn deadline_rows(&self) -> Vec<Bytes> {
        self.rows.keys().filter(|key| key.starts_with(keys::DEADLINES)).cloned().collect()
    }

    /// Offers every row at this time, due or not.
    fn sweep_at(&mut self, now: u64) -> String {
        self.sync_all();
        self.now = now;
        self.own(Action::Expire(self.deadline_rows()));
        self.sync_all();
        self.keys()
    }

    fn switch(&mut self, phase: Phase) {
        self.own(Action::Trim(
            Vec::new(),
            History { namespace_id: NAMESPACE, phase: phase.into(), whole_after: 0 },
        ));
    }

    fn told(&mut self) -> String {
        let show = |(_, write, expired): (_, Write, bool)| {
            let what = if expired { "expire" } else { write.value.map_or("delete", |_| "put") };
            format!("{what} {}", write.key.escape_ascii())
        };
        self.events.drain(..).map(show).collect::<Vec<_>>().join(", ")
    }

    fn stored_history(&self) -> Vec<(Version, Write, bool)> {
        let rows = self.rows.iter().filter(|(key, _)| key.starts_with(&keys::history_of(NAMESPACE)));
        let changes = rows.map(|(_, row)| (row.version, Changes::decode(row.value.clone()).unwrap()));
        changes.flat_map(|(at, it)| it.writes.into_iter().map(move |write| (at, write, it.expired))).collect()
    }
}

#[test]
fn a_key_expires_by_a_logged_delete_once_its_whole_lifetime_has_passed() {
    let mut rig = Rig::new();
    rig.send(1, "a=x~50 b=y c=z~90");
    assert_eq!(rig.sweep_at(51), "a=x b=y c=z");
    assert_eq!(rig.sweep_at(52), "b=y c=z");
    assert_eq!(rig.told(), "put a, put b, put c, expire a");
    assert_eq!((rig.sweep_at(92), rig.deadline_rows()), ("b=y".into(), vec![]));
}

#[test]
fn a_put_replaces_a_lifetime_and_an_add_keeps_it() {
    let mut rig = Rig::new();
    rig.send(1, "a=x~50 b=x~50 m=1~50 n=1~50 n=+1");
    rig.send(2, "a=y b=y~500 m=+1");
    assert_eq!(rig.sweep_at(60), "a=y b=y");
    assert_eq!(rig.deadline_rows().len(), 1);
}

#[test]
fn a_key_keeps_its_row_while_its_deadline_only_grows_and_the_row_then_follows_it() {
    let mut rig = Rig::new();
    let times = |rig: &Rig| {
        Vec::from_iter(rig.deadline_rows().iter().map(|row| keys::parse_deadline(row).unwrap().0))
    };
    rig.send(1, "a=x~48");
    rig.send(2, "a=y~98");
    rig.renew(3, "a", 198, "");
    rig.sync_all();
    assert_eq!(times(&rig), [50]);
    assert_eq!((rig.sweep_at(50), times(&rig)), ("a=y".into(), vec![200]));
    rig.send(4, "a=z~9");
    rig.sync_all();
    rig.rows_are_cold = true;
    rig.send(5, "a=z~19");
    rig.sync_all();
    rig.rows_are_cold = false;
    assert_eq!(times(&rig), [60, 70, 200]);
    assert_eq!((rig.sweep_at(55), times(&rig)), ("a=z".into(), vec![70]));
}

#[test]
fn an_expiry_sees_a_pending_put_of_its_key() {
    let mut rig = Rig::new();
    rig.send(1, "a=x~50");
    rig.sync();
    rig.now = 60;
    rig.send(2, "a=y");
    rig.own(Action::Expire(rig.deadline_rows()));
    rig.sync_all();
    assert_eq!(rig.keys(), "a=y");
}

#[test]
fn a_renewal_keeps_the_version_never_shortens_a_life_and_makes_no_event() {
    let (mut rig, first) = (Rig::new(), Version::start_of(Epoch(1)).0 + 1);
    rig.send(1, "a=x~50 b=y");
    rig.now = 41;
    assert_eq!(rig.renew(2, "a", 100, "a@1"), format!("logged 1.2 [{first}, 100]"));
    assert_eq!(rig.renew(3, "a", 10, "a@1"), format!("logged 1.3 [{first}, 100]"));
    assert_eq!(rig.renew(4, "b", 10, ""), format!("logged 1.4 [{first}, 0]"));
    assert_eq!(rig.renew(5, "c", 10, ""), "logged 1.5, condition 0 found 0");
    assert_eq!(rig.renew(6, "a", 900, "a@2"), "logged 1.6, condition 0 found 1");
    assert_eq!(rig.sweep_at(141), "a=x b=y");
    assert_eq!(rig.told(), "put a, put b");
    assert_eq!(rig.sweep_at(142), "b=y");
}

#[test]
fn time_is_logged_only_once_it_is_needed_and_resumes_from_the_last_entry() {
    let mut rig = Rig { now: 30, ..Rig::new() };
    rig.send(1, "a=x");
    assert_eq!(rig.machine.time(), 0, "I13: a released server could not read it");
    rig.send(2, "b=x~50");
    rig.now = 70;
    rig.own(Action::Write(Vec::new()));
    rig.now = 75;
    rig.send(3, "a=lost");
    rig.fail_over(1);
    assert_eq!((rig.now, rig.rows[&b"b"[..]].ttl_ms(rig.now)), (70, 10));
}

#[test]
fn history_is_whole_from_the_entry_that_switches_it_on() {
    let mut rig = Rig::new();
    rig.send(1, "user1=before");
    rig.switch(Phase::On);
    rig.send(2, "user1=a other=b user1=");
    rig.switch(Phase::Off);
    rig.send(3, "user1=after");
    (0..3).for_each(|_| drop(rig.sync()));
    assert_eq!(rig.machine.history_after(NAMESPACE).map(Version::counter), Some(2));
    rig.sync_all();
    assert_eq!(rig.machine.history_after(NAMESPACE), None);
    rig.events = rig.stored_history();
    assert_eq!(rig.told(), "delete user1");
}

/// The model knows only when each key may go, by a clock that never goes back.
#[test]
fn under_any_steps_keys_last_their_lifetime_and_history_has_every_event() {
    for seed in 0..200 {
        println!("seed {seed}");
        let (mut rng, mut rig) = (fastrand::Rng::with_seed(seed), Rig::new());
        let (mut due, mut real_time) = (BTreeMap::<String, u64>::new(), 1);
        rig.switch(Phase::On);
        for sequence in 1..100 {
            let (key, ttl, passed) = (format!("user{}", rng.u8(1..5)), rng.u64(1..60), rng.u64(..10));
            (rig.now, real_time) = (rig.now + passed, real_time + passed);
            match rng.u8(..10) {
                0..3 => _ = (rig.send(sequence, &format!("{key}=1~{ttl}")), due.insert(key, real_time + ttl)),
                3 => _ = (rig.send(sequence, &format!("{key}=1")), due.insert(key, u64::MAX)),
                4 => _ = (rig.send(sequence, &format!("{key}=")), due.remove(&key)),
                5 if !rig.renew(sequence, &key, ttl, "").contains("found") => {
                    due.entry(key).and_modify(|due| *due = (real_time + ttl).max(*due));
                }
                6 => rig.checkpoint(),
                7 => rig.fail_over(0),
                _ => {
                    let left = rig.sweep_at(rig.now);
                    assert!(
                        due.iter().all(|(key, &due)| left.contains(key) || due < real_time),
                        "{left}, {due:?}"
                    );
                }
            }
        }
        rig.sync_all();
        for (key, deadline) in rig.rows.iter().filter_map(|(key, row)| Some((key, row.deadline?))) {
            let is_in_time =
                |row: &Bytes| keys::parse_deadline(row).is_some_and(|it| it.0 <= deadline && it.1 == key);
            assert!(rig.deadline_rows().iter().any(is_in_time), "{key:?} would expire late");
        }
        let lasting = due.iter().filter(|(_, due)| **due == u64::MAX).map(|(key, _)| format!("{key}=1"));
        assert_eq!(rig.sweep_at(rig.now + 61), lasting.collect::<Vec<_>>().join(" "));
        assert_eq!((rig.deadline_rows(), rig.stored_history()), (vec![], rig.events));
    }
}
