//! A shard's steps in transactions, as transcripts.

use disco_storage::transactions::{Attempt, Commit, IntentId, Read};

use super::*;

fn attempt(age: u64) -> Attempt {
    Attempt { begun_us: age, ..Attempt::default() }
}

fn at(count: u64) -> Version {
    Version(Version::start_of(Epoch(1)).0 + count)
}

/// As [`command`] reads it, with the keys to read.
fn part(text: &str, reads: &[&'static str]) -> Part {
    let Command { conditions, action, .. } = command(0, text);
    let changes = match action {
        Action::Write(writes) => writes.into_iter().map(Change::Write).collect(),
        Action::Update(changes) => changes,
        _ => unreachable!(),
    };
    Part { conditions, reads: reads.iter().map(|&key| key.into()).collect(), changes, room: 8 }
}

fn home(sequence: u64, text: &str, reads: &[&'static str]) -> Home {
    Home { request: command(sequence, "").request, part: part(text, reads), has_reads: !reads.is_empty() }
}

impl Rig {
    fn step(&mut self, step: Step) -> String {
        let row = |key: &[u8]| Some(self.rows.get(key).cloned());
        match self.machine.step(step, self.tick, self.now, row) {
            StepVerdict::Decided(verdict, reads) => {
                let reads = reads.iter().map(|read| format!(" read {}", read.value.escape_ascii()));
                self.take(verdict) + &String::from_iter(reads)
            }
            other => format!("{other:?}"),
        }
    }

    fn prepare(&mut self, age: u64, text: &str, reads: &[&'static str]) -> String {
        self.step(Step::Prepare(attempt(age), part(text, reads)))
    }
}

#[test]
fn an_intent_locks_what_it_writes_against_all_and_what_it_reads_against_writers() {
    let mut rig = Rig::new();
    assert_eq!(rig.prepare(7, "w=1 if c@-", &["r"]), "logged 1.1 read ");
    assert_eq!(rig.prepare(8, " if r@-", &["c"]), "logged 1.2 read ");
    assert_eq!(rig.send(1, "x=1 if c@- r@-"), "logged 1.3");
    assert_eq!(rig.send(2, "x=1 if w@-"), "w is locked by 7");
    assert_eq!(rig.prepare(9, "", &["w"]), "w is locked by 7");
    assert_eq!(rig.send(2, "c=1"), "c is locked by 7");
    assert_eq!(rig.step(Step::Release(attempt(7), at(1))), "logged 1.4");
    assert_eq!(rig.send(2, "c=1"), "c is locked by 8");
    assert_eq!(rig.send(2, "w=+1"), "logged 1.5 [1]");
}

#[test]
fn an_intent_survives_in_a_log_or_a_checkpoint_and_only_its_own_version_ends_it() {
    let mut rig = Rig::new();
    assert_eq!(rig.prepare(7, "n=+5", &[]), "logged 1.1 [5]");
    assert!(rig.prepare(7, "n=+5", &[]).starts_with("Busy"));
    rig.fail_over(0);
    rig.fail_over(0);
    assert_eq!(rig.keys(), "");
    assert_eq!(rig.step(Step::Apply(attempt(7), at(1))), "logged 3.1");
    assert_eq!(rig.step(Step::Apply(attempt(7), at(1))), "RepeatOfPending");
    rig.checkpoint();
    rig.fail_over(1);
    assert_eq!(rig.send(1, "n=0"), "n is locked by 7");
    assert_eq!(rig.step(Step::Apply(attempt(7), at(1))), "logged 4.1");
    rig.sync();
    // A delayed twin of the prepare, and one of the apply.
    assert_eq!(rig.prepare(7, "n=+5", &[]), "logged 4.2 [10]");
    assert_eq!(rig.step(Step::Apply(attempt(7), at(1))), "Done");
    assert_eq!(rig.keys(), "n=5");
}

#[test]
fn a_commit_is_remembered_with_all_results_until_it_is_forgotten() {
    let (mut rig, intent) = (Rig::new(), IntentId { shard: 1, version: 9 });
    let commit = |sequence| {
        let commit = Commit { attempt: attempt(sequence), intents: vec![intent] };
        let reads = vec![Read { value: "far".into(), ..Read::default() }];
        Step::Commit(home(sequence, "n=+1", &["n"]), Ok(Prepared { commit, reads, sums: vec![40] }))
    };
    rig.send(1, "n=1");
    assert_eq!(rig.step(Step::Check(home(2, "n=+1", &["n"]))), "Done");
    assert_eq!(rig.step(commit(2)), "logged 1.2 [2, 40] read 1 read far");
    rig.fail_over(0);
    rig.machine.forget_commit(attempt(2));
    rig.fail_over(0);
    assert!(rig.machine.commits().lists(&attempt(2), intent));
    assert_eq!(rig.step(Step::Check(home(2, "n=+1", &["n"]))), "repeat of 1.2 [2, 40] read 1 read far");
    rig.machine.forget_commit(attempt(2));
    rig.step(commit(3));
    rig.fail_over(0);
    assert_eq!([2, 3].map(|it| rig.machine.commits().lists(&attempt(it), intent)), [false, true]);
}

#[test]
fn a_failure_anywhere_is_the_result_of_its_request_and_locks_nothing() {
    let mut rig = Rig::new();
    assert_eq!(rig.prepare(7, "a=123456789 if b@1", &[]), "logged 1.1, condition 0 found 0");
    assert_eq!(rig.send(1, "a=123456789"), "logged 1.2");
    assert_eq!(rig.prepare(8, "", &["a"]), "NeedsRoom(9)");
    let elsewhere = Unmet { condition: 3, version: 5, ..Unmet::default() };
    assert_eq!(rig.step(Step::Commit(home(2, "a=", &[]), Err(elsewhere))), "logged 1.3, condition 3 found 5");
    rig.fail_over(0);
    let twin = Step::Commit(home(2, "a=", &[]), Ok(Prepared::default()));
    assert_eq!(rig.step(twin), "repeat of 1.3, condition 3 found 5");
    assert!(rig.machine.intents().is_empty());
}

/// The model is the counters, and the intents that are open, after each entry.
#[test]
fn any_steps_and_failovers_agree_with_a_list_of_locks() {
    type Open = (Attempt, Version, String, Option<i64>);
    for seed in 0..300 {
        println!("seed {seed}");
        let (mut rng, mut rig) = (fastrand::Rng::with_seed(seed), Rig::new());
        let mut states = vec![(BTreeMap::<String, i64>::new(), Vec::<Open>::new())];
        for age in 1..80 {
            let (mut counters, mut open) = states.last().cloned().unwrap();
            let (key, pending) = (rng.char('a'..'d').to_string(), rig.machine.pending.len());
            let (sum, before) = (counters.get(&key).unwrap_or(&0) + 1, rig.machine.last());
            let may = |writes: bool| open.iter().all(|it| it.2 != key || !(writes || it.3.is_some()));
            let is_logged = match rng.u8(..12) {
                0..2 if pending > 0 => {
                    rig.sync();
                    false
                }
                2 => {
                    rig.checkpoint();
                    false
                }
                3 => {
                    let lost = rng.usize(..=pending);
                    rig.fail_over(lost);
                    states.truncate(states.len() - lost);
                    continue;
                }
                4..7 if !open.is_empty() => {
                    let (attempt, version, key, sum) = open.swap_remove(rng.usize(..open.len()));
                    let applies = rng.bool();
                    counters.extend(sum.filter(|_| applies).map(|sum| (key, sum)));
                    rig.step(if applies { Step::Apply } else { Step::Release }(attempt, version));
                    true
                }
                7 => {
                    rig.send(age, &format!("{key}=+1"));
                    counters.insert(key.clone(), sum);
                    may(true)
                }
                kind => {
                    let (writes, is_free) = (kind % 2 == 0, may(kind % 2 == 0));
                    let reads = if writes { Vec::new() } else { vec![key.clone().into()] };
                    let changes = Vec::from_iter(writes.then(|| Change::Add(key.clone().into(), 1)));
                    rig.step(Step::Prepare(attempt(age), Part { reads, changes, ..part("", &[]) }));
                    open.push((attempt(age), rig.machine.last(), key, writes.then_some(sum)));
                    is_free
                }
            };
            assert_eq!(rig.machine.last() > before, is_logged);
            states.extend(is_logged.then_some((counters, open)));
            let applied = &states[states.len() - 1 - rig.machine.pending.len()].0;
            assert_eq!(
                rig.keys(),
                Vec::from_iter(applied.iter().map(|(key, sum)| format!("{key}={sum}"))).join(" ")
            );
        }
    }
}
