mod time;
mod transactions;

use std::collections::BTreeMap;

use disco_storage::log::Write;
use disco_storage::transactions::Unfinished;
use disco_storage::{Record, keys};

use super::*;

type Rows = BTreeMap<Bytes, Record>;

/// A machine with a map for its engine and a list for its log. Its methods say in words what happened.
struct Rig {
    machine: Machine,
    rows: Rows,
    log: Vec<(Version, Entry)>,
    /// The applied version, the requests, the timeline and the rows.
    checkpoint: (Version, SavedRequests, Timeline, Rows),
    unfinished: Option<Unfinished>,
    tick: u64,
    now: u64,
    /// What watches have been given.
    events: Vec<(Version, Write, bool)>,
    rows_are_cold: bool,
}

/// Such as `a=1 b= n=+5 if a@2 c@-`: put `a`, delete `b` and add 5 to `n`, if `a` has the second version of epoch 1
/// and `c` is absent. `a=1~50` has a lifetime of 50 ms.
fn command(sequence: u64, text: &str) -> Command {
    let (writes, conditions) = text.split_once(" if ").unwrap_or((text, ""));
    let pairs = |text: &str, separator| -> Vec<(Bytes, String)> {
        let pairs = text.split_whitespace().map(|pair| pair.split_once(separator).unwrap());
        pairs.map(|(key, rest)| (key.to_owned().into(), rest.to_owned())).collect()
    };
    let change = |(key, value): (_, String)| match value.strip_prefix('+') {
        Some(amount) => Change::Add(key, amount.parse().unwrap()),
        None => match value.split_once('~') {
            Some((value, ttl)) => Change::Expiring(key, value.to_owned().into(), ttl.parse().unwrap()),
            None => Change::Write(Write { key, value: (!value.is_empty()).then(|| value.into()) }),
        },
    };
    let condition = |(key, count): (_, String)| Condition {
        key,
        version: count.parse::<u64>().ok().map(|count| Version(Version::start_of(Epoch(1)).0 + count)),
    };
    Command {
        request: Some(Request { sequence, ..Request::default() }),
        conditions: pairs(conditions, '@').into_iter().map(condition).collect(),
        action: action_of(pairs(writes, '=').into_iter().map(change).collect()),
    }
}

fn action_of(changes: Vec<Change>) -> Action {
    let plain = changes
        .iter()
        .map(|change| if let Change::Write(write) = change { Some(write.clone()) } else { None });
    plain.collect::<Option<_>>().map_or(Action::Update(changes), Action::Write)
}

fn tell(Decision { version, unmet, results }: &Decision) -> String {
    let rest = match unmet.map(|unmet| (unmet.cause(), unmet)) {
        Some((Cause::Condition, unmet)) => {
            format!(", condition {} found {}", unmet.condition, unmet.version as u32)
        }
        Some((cause, unmet)) => format!(", change {} met {cause:?}", unmet.condition),
        None if results.is_empty() => String::new(),
        None => format!(" {results:?}"),
    };
    format!("{}.{}{rest}", version.epoch().0, version.counter())
}

fn write_to(rows: &mut Rows, version: Version, writes: Vec<Write>) {
    for Write { key, value } in writes {
        match value {
            Some(value) => rows.insert(key, Record::plain(version, value)),
            None => rows.remove(&key),
        };
    }
}

impl Rig {
    fn new() -> Self {
        let checkpoint =
            (Version::start_of(Epoch(1)), SavedRequests::default(), Timeline::default(), Rows::new());
        let machine = Machine::new(checkpoint.0, &checkpoint.1, &checkpoint.2);
        let (rows, log, events) = Default::default();
        Self {
            machine,
            rows,
            log,
            checkpoint,
            unfinished: None,
            tick: 0,
            now: 1,
            events,
            rows_are_cold: false,
        }
    }

    fn send(&mut self, sequence: u64, text: &str) -> String {
        self.submit(command(sequence, text))
    }

    fn submit(&mut self, command: Command) -> String {
        let row = |key: &[u8]| (!self.rows_are_cold).then(|| self.rows.get(key).cloned());
        let verdict = self.machine.decide(command, self.tick, self.now, row);
        self.take(verdict)
    }

    fn take(&mut self, verdict: Verdict) -> String {
        match verdict {
            Verdict::Log(version, entry) => {
                self.log.push((version, entry.clone()));
                let decision = Decision { version, unmet: entry.unmet, results: entry.results[..].into() };
                self.machine.append(version, entry);
                format!("logged {}", tell(&decision))
            }
            Verdict::Repeat(decision) => format!("repeat of {}", tell(&decision)),
            Verdict::Locked(it) => format!("{} is locked by {}", it.key.escape_ascii(), it.holder.begun_us),
            other => format!("{other:?}"),
        }
    }

    /// The oldest pending entry becomes durable.
    fn sync(&mut self) -> String {
        let (decision, effects) = self.machine.apply();
        let events = effects.writes[..effects.changes].iter();
        self.events.extend(events.map(|write| (decision.version, write.clone(), effects.expired)));
        for Write { key, value } in effects.writes {
            match value {
                Some(stored) => self.rows.insert(key, Record::decode(stored).unwrap()),
                None => self.rows.remove(&key),
            };
        }
        tell(&decision)
    }

    fn checkpoint(&mut self) {
        let histories = self.machine.histories().values().copied().collect();
        let timeline = Timeline { time: self.machine.time(), histories, ..Timeline::default() };
        self.checkpoint =
            (self.machine.applied(), self.machine.saved_requests(), timeline, self.rows.clone());
        self.unfinished = self.machine.saved_transactions();
    }

    /// The owner dies with its newest `lost` entries not in the log, and another takes over.
    fn fail_over(&mut self, lost: usize) {
        let (applied, requests, timeline, rows) = self.checkpoint.clone();
        (self.machine, self.rows) =
            (Machine::new(applied, &requests, &timeline).with_transactions(self.unfinished.clone()), rows);
        self.events.retain(|(version, ..)| *version <= applied);
        self.log.truncate(self.log.len() - lost);
        for (version, entry) in
            std::mem::take(&mut self.log).into_iter().filter(|(version, _)| *version > applied)
        {
            self.machine.append(version, entry);
            self.sync();
        }
        self.machine.start_epoch(applied.epoch().next());
        self.now = self.machine.time().max(1);
        self.checkpoint();
    }

    fn keys(&self) -> String {
        let show =
            |(key, row): (&Bytes, &Record)| format!("{}={}", key.escape_ascii(), row.value.escape_ascii());
        self.rows.iter().filter(|(key, _)| !keys::is_internal(key)).map(show).collect::<Vec<_>>().join(" ")
    }
}

#[test]
fn a_write_takes_effect_only_when_it_is_durable() {
    let mut rig = Rig::new();
    assert_eq!(rig.send(1, "a=x b=y"), "logged 1.1");
    assert_eq!(rig.send(2, "b="), "logged 1.2");
    assert_eq!(rig.keys(), "");
    assert_eq!(rig.sync(), "1.1");
    assert_eq!(rig.keys(), "a=x b=y");
    assert_eq!(rig.sync(), "1.2");
    assert_eq!(rig.keys(), "a=x");
}

#[test]
fn conditions_see_pending_writes_and_a_failed_one_writes_nothing() {
    let mut rig = Rig::new();
    assert_eq!(rig.send(1, "a=x if a@-"), "logged 1.1");
    assert_eq!(rig.send(2, "a=y b=y if b@- a@-"), "logged 1.2, condition 1 found 1");
    assert_eq!(rig.send(3, "a= if a@1"), "logged 1.3");
    assert_eq!(rig.sync(), "1.1");
    assert_eq!(rig.send(4, "a=z if a@1"), "logged 1.4, condition 0 found 0");
    assert_eq!(rig.sync(), "1.2, condition 1 found 1");
    assert_eq!(rig.keys(), "a=x");
}

#[test]
fn only_conditions_that_no_pending_write_settles_need_rows() {
    let mut rig = Rig { rows_are_cold: true, ..Rig::new() };
    assert_eq!(rig.send(1, "a=x"), "logged 1.1");
    assert_eq!(rig.send(2, "a=y if a@1"), "logged 1.2");
    assert_eq!(rig.send(3, "a=z if c@- b@- c@-"), r#"NeedsRows([b"b", b"c"])"#);
    rig.rows_are_cold = false;
    assert_eq!(rig.send(3, "a=z if c@- b@- c@-"), "logged 1.3");
}

#[test]
fn adds_see_pending_writes_and_their_own_batch_and_happen_once() {
    let mut rig = Rig::new();
    assert_eq!(rig.send(1, "n=+5"), "logged 1.1 [5]");
    assert_eq!(rig.send(2, "n=+-7 m=40 m=+2 n= n=+1"), "logged 1.2 [-2, 42, 1]");
    rig.sync();
    rig.checkpoint();
    rig.fail_over(0);
    assert_eq!(rig.send(1, "n=+5"), "repeat of 1.1 [5]");
    assert_eq!(rig.send(2, "n=+-7 m=40 m=+2 n= n=+1"), "repeat of 1.2 [-2, 42, 1]");
    assert_eq!(rig.keys(), "m=42 n=1");
    rig.rows_are_cold = true;
    assert_eq!(rig.send(3, "x=1 n=+1 if m@2"), r#"NeedsRows([b"m", b"n"])"#);
}

#[test]
fn an_add_that_cannot_be_done_writes_nothing_now_or_later() {
    let mut rig = Rig::new();
    rig.send(1, "text=1.5 long=000000000000000000001 most=9223372036854775807 least=-9223372036854775808");
    assert_eq!(rig.send(2, "a=x text=+1"), "logged 1.2, change 1 met NotACounter");
    assert_eq!(rig.send(3, "long=+1"), "logged 1.3, change 0 met NotACounter");
    assert_eq!(rig.send(4, "most=+1"), "logged 1.4, change 0 met Overflow");
    assert_eq!(rig.send(5, "least=+0 least=+-1"), "logged 1.5, change 1 met Overflow");
    rig.send(6, "text= long= most= least=");
    rig.fail_over(0);
    assert_eq!(rig.send(2, "a=x text=+1"), "repeat of 1.2, change 1 met NotACounter");
    assert_eq!(rig.keys(), "");
}

#[test]
fn a_piece_of_a_range_deletes_nothing_newer_than_its_bound() {
    let mut rig = Rig::new();
    rig.send(1, "a=old b=old c=old d=old");
    let (keys, bound) = (["a", "b", "c", "d"].map(Bytes::from).to_vec(), rig.machine.last());
    rig.send(2, "b=applied");
    rig.sync();
    rig.sync();
    rig.send(3, "c=pending d=");
    let piece = Command { action: Action::DeleteUpTo(keys, bound), ..command(4, "") };
    assert_eq!(rig.submit(piece), "logged 1.4 [1]");
    rig.fail_over(0);
    assert_eq!(rig.keys(), "b=applied c=pending");
}

#[test]
fn a_repeat_gets_its_first_result_at_any_owner_unless_that_was_lost() {
    let mut rig = Rig::new();
    assert_eq!(rig.send(1, "a=x if a@7"), "logged 1.1, condition 0 found 0");
    assert_eq!(rig.send(1, "a=x if a@7"), "RepeatOfPending");
    rig.sync();
    assert_eq!(rig.send(2, "b=kept"), "logged 1.2");
    assert_eq!(rig.send(3, "c=lost"), "logged 1.3");
    rig.checkpoint();
    rig.fail_over(1);
    assert_eq!(rig.keys(), "b=kept");
    assert_eq!(rig.send(1, "a=x if a@7"), "repeat of 1.1, condition 0 found 0");
    assert_eq!(rig.send(2, "b=kept"), "repeat of 1.2");
    assert_eq!(rig.send(3, "c=lost"), "logged 2.1");
}

#[test]
fn a_request_that_may_have_been_forgotten_is_never_applied() {
    let mut rig = Rig::new();
    assert_eq!(rig.send(1, "a=x"), "logged 1.1");
    rig.machine.forget_requests_before(1);
    assert_eq!(rig.send(1, "a=x"), "Forgotten");
}

#[test]
fn a_full_memory_of_requests_makes_room_when_the_tick_moves_on() {
    let mut rig = Rig::new();
    (1..MAX_REQUESTS as u64).for_each(|sequence| drop(rig.send(sequence, "a=x")));
    let mut later = command(0, "a=y");
    later.request.as_mut().unwrap().tick = 1;
    assert!(rig.submit(later.clone()).starts_with("Busy"));
    rig.tick = 1;
    assert_eq!(rig.submit(later), format!("logged 1.{MAX_REQUESTS}"));
}

#[test]
fn an_epoch_asks_to_be_replaced_long_before_its_versions_run_out() {
    let at =
        |count: u32| Machine::new(Version(count.into()), &SavedRequests::default(), &Timeline::default());
    assert!(!at(VERSIONS_AN_EPOCH - 1).needs_new_epoch() && at(VERSIONS_AN_EPOCH).needs_new_epoch());
    assert!(matches!(at(u32::MAX).decide(command(1, "a=x"), 0, 1, |_| None), Verdict::Busy(_)));
}

/// Runs a command on rows that are all there, and all durable.
fn run_simply(rows: &mut Rows, command: &Command, version: Version) -> Decision {
    let failed = |condition, version, cause: Cause| {
        Some(Unmet { condition: condition as u32, version, cause: cause.into() })
    };
    let mut decision = Decision { version, unmet: None, results: Default::default() };
    for (index, condition) in command.conditions.iter().enumerate() {
        let found = rows.get(&condition.key).map(|row| row.version);
        if found != condition.version {
            return Decision {
                unmet: failed(index, found.unwrap_or_default().0, Cause::Condition),
                ..decision
            };
        }
    }
    let mut after = rows.clone();
    match &command.action {
        Action::Write(writes) => write_to(&mut after, version, writes.clone()),
        Action::DeleteUpTo(keys, bound) => {
            after.retain(|key, row| !keys.contains(key) || row.version > *bound);
            decision.results.push((rows.len() - after.len()) as i64);
        }
        Action::Renew(..) | Action::Expire(_) | Action::Trim(..) => unreachable!("`time` has their model"),
        Action::Update(changes) => {
            for (index, change) in changes.iter().cloned().enumerate() {
                let (key, amount) = match change {
                    Change::Add(key, amount) => (key, amount),
                    Change::Expiring(..) => unreachable!(),
                    Change::Write(write) => {
                        write_to(&mut after, version, vec![write]);
                        continue;
                    }
                };
                let text = after.get(&key).map_or("0".into(), |row| row.value.escape_ascii().to_string());
                let Ok(before) = text.parse::<i64>() else {
                    return Decision {
                        version,
                        unmet: failed(index, 0, Cause::NotACounter),
                        results: Default::default(),
                    };
                };
                decision.results.push(before + amount);
                after.insert(key, Record::plain(version, (before + amount).to_string().into()));
            }
        }
    }
    *rows = after;
    decision
}

/// The model has no pending state and no checkpoints: it is the list of commands that were logged and not lost.
#[test]
fn any_steps_agree_with_running_each_command_once_in_order() {
    let play = |history: &[(Command, Decision)]| {
        let mut rows = Rows::new();
        for (command, decision) in history {
            run_simply(&mut rows, command, decision.version);
        }
        rows
    };
    for seed in 0..300 {
        println!("seed {seed}");
        let (mut rng, mut rig) = (fastrand::Rng::with_seed(seed), Rig::new());
        let (mut history, mut durable) = (Vec::<(Command, Decision)>::new(), 0);
        let mut next = Version(Version::start_of(Epoch(1)).0 + 1);
        for sequence in 1..120 {
            let (rows, pending) = (play(&history), history.len() - durable);
            match rng.u8(..10) {
                0..3 if pending > 0 => {
                    assert_eq!(rig.sync(), tell(&history[durable].1));
                    durable += 1;
                }
                3 => rig.checkpoint(),
                4 if rng.u8(..4) == 0 => {
                    let lost = rng.usize(..=pending);
                    rig.fail_over(lost);
                    history.truncate(history.len() - lost);
                    (durable, next) = (history.len(), Version(Version::start_of(next.epoch().next()).0 + 1));
                }
                5 if !history.is_empty() => {
                    let index = rng.usize(..history.len());
                    let (command, decision) = history[index].clone();
                    let told = if index < durable {
                        format!("repeat of {}", tell(&decision))
                    } else {
                        "RepeatOfPending".into()
                    };
                    assert_eq!(rig.submit(command), told);
                }
                _ => {
                    let version_of = |key: &Bytes| rows.get(key).map(|row| row.version);
                    let (mut command, mut changes) = (command(sequence, ""), Vec::new());
                    for _ in 0..rng.usize(1..5) {
                        let key = Bytes::from(vec![rng.u8(b'a'..b'e')]);
                        match rng.u8(..8) {
                            0 => command.conditions.push(Condition { key, version: None }),
                            1 | 2 => command.conditions.push(Condition { version: version_of(&key), key }),
                            3 => changes.push(Change::Add(key, rng.i64(-9..9))),
                            kind => {
                                let value = (kind > 4).then(|| vec![rng.u8(b'0'..b'<')].into());
                                changes.push(Change::Write(Write { key, value }));
                            }
                        }
                    }
                    command.action = match rng.u8(..8) {
                        0 => {
                            Action::DeleteUpTo(vec!["a".into(), "c".into()], Version(next.0 - rng.u64(1..6)))
                        }
                        _ => action_of(changes),
                    };
                    let decision = run_simply(&mut rows.clone(), &command, next);
                    assert_eq!(rig.submit(command.clone()), format!("logged {}", tell(&decision)));
                    history.push((command, decision));
                    next.0 += 1;
                }
            }
            assert_eq!(rig.rows, play(&history[..durable]));
        }
    }
}
