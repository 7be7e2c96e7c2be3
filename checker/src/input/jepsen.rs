//! Pairs the invocations and completions of a Jepsen history into operations.
//!
//! A file is a history of its own: its order is its time, and its keys are shared with no other file.

use std::borrow::Cow;

use disco_text::records::{Datum, Kind};
use disco_text::{Error, fields};
use hashbrown::HashMap;
use itertools::Itertools;

use super::jepsen_txn::{Txn, Txns};
use crate::history::*;
use crate::limits::OPERATIONS;

fields!(Fields { process, kind = "type", f, value, key, op, start });

#[derive(Clone, Copy, PartialEq)]
enum Function {
    Read,
    Write,
    Cas,
    Append,
    Delete,
    Acquire,
    Release,
    Txn,
}

impl Function {
    fn model(self) -> &'static str {
        match self {
            Self::Acquire | Self::Release => "a mutex",
            Self::Txn => "transactions",
            _ => "registers",
        }
    }
}

/// A value, with its halves if it is a pair. What they mean is known only once the whole file is read.
#[derive(Clone, Copy)]
struct Shape {
    whole: ValueId,
    pair: Option<(ValueId, ValueId)>,
    is_text: bool,
}

/// An event's value, read both as it is and as a `[key value]` tuple.
#[derive(Clone, Copy)]
struct Argument {
    plain: Shape,
    tuple: Option<(ValueId, Shape)>,
    key: Option<ValueId>,
    line: u64,
}

struct Call {
    function: Function,
    process: LabelId,
    invoked: Argument,
    answer: Option<Argument>,
    status: Status,
    start: i64,
    end: i64,
}

#[derive(Default)]
pub struct Events {
    calls: Vec<Call>,
    /// By process, a place in `calls`. Transactions go straight into the history, so theirs is a place there.
    open: HashMap<LabelId, usize>,
    txns: Txns,
    model: Option<&'static str>,
    namespace: Option<LabelId>,
    clock: i64,
    /// The fault that the nemesis started and has not stopped.
    fault: Option<usize>,
    /// Whether the file uses `get`, `put` or `append`, whose keys start as the empty string.
    strings: bool,
}

/// The fields of one event, from a map or a log line.
pub struct Event<'a> {
    pub process: &'a Datum<'a>,
    pub kind: &'a Datum<'a>,
    pub f: &'a Datum<'a>,
    pub value: &'a Datum<'a>,
    pub key: Option<&'a Datum<'a>>,
}

/// Whether a JSON record is Jepsen's rather than ours.
pub fn is_event(record: &Datum) -> bool {
    Fields::of(record).is_ok_and(|fields| {
        let marks = [fields.process, fields.kind, fields.f].iter().flatten().count();
        marks >= 2 && (fields.op.is_none() || marks == 3 && fields.start.is_none())
    })
}

impl Events {
    pub fn add_record(&mut self, history: &mut History, record: &Datum, line: u64) -> Result<(), String> {
        let fields = Fields::of(record)?;
        let missing = |name| format!("the field :{name} of a Jepsen event is missing");
        let event = Event {
            process: fields.process.ok_or_else(|| missing("process"))?,
            kind: fields.kind.ok_or_else(|| missing("type"))?,
            f: fields.f.ok_or_else(|| missing("f"))?,
            value: fields.value.unwrap_or(&Datum::Nil),
            key: fields.key,
        };
        self.add(history, &event, line)
    }

    pub fn add(&mut self, history: &mut History, event: &Event, line: u64) -> Result<(), String> {
        self.clock += 1;
        let status = match event.kind.word().as_deref() {
            Some("invoke") => None,
            Some("ok") => Some(Status::Ok),
            Some("fail") => Some(Status::Fail),
            Some("info") => Some(Status::Unknown),
            _ => {
                return Err(format!("the type must be invoke, ok, fail or info, not {}", event.kind.shown()));
            }
        };
        if event.process.word().as_deref() == Some("nemesis") {
            self.add_fault(history, event);
            return Ok(());
        }
        let function = self.function(event.f)?;
        let process = history.labels.intern(event.process.text().as_bytes());
        if status.is_none() && history.len() + self.calls.len() >= OPERATIONS {
            return Err(format!("more than {OPERATIONS} operations"));
        } else if function == Function::Txn {
            return self.add_txn(history, event, process, status, line);
        }
        let argument = argument(history, event, line);
        let Some(status) = status else {
            self.open.insert(process, self.calls.len());
            let (status, start, end) = (Status::Unknown, self.clock, NEVER);
            self.calls.push(Call { function, process, invoked: argument, answer: None, status, start, end });
            return Ok(());
        };
        match self.open.remove(&process).map(|at| &mut self.calls[at]) {
            Some(call) if call.function == function => {
                (call.status, call.end) = (status, self.clock);
                call.answer = (status == Status::Ok).then_some(argument);
                Ok(())
            }
            _ => Err(not_invoked(event)),
        }
    }

    /// `status` is `None` for an invocation.
    fn add_txn(
        &mut self,
        history: &mut History,
        event: &Event,
        process: LabelId,
        status: Option<Status>,
        line: u64,
    ) -> Result<(), String> {
        let namespace = self.namespace(history);
        let Some(status) = status else {
            let Txn { batch, .. } = self.txns.read(history, namespace, event.value, false)?;
            let (action, caller) = (history.add_batch(batch), caller(history, process));
            let (status, start, end, line) = (Status::Unknown, self.clock, NEVER, short_line(line));
            self.open.insert(process, history.len());
            history.operations.push(Operation { start, end, version: None, action, status, caller, line });
            return Ok(());
        };
        let number = self.open.remove(&process).ok_or_else(|| not_invoked(event))?;
        let operation = &mut history.operations[number];
        (operation.status, operation.end) = (status, self.clock);
        if let (Status::Ok, Action::Batch(at)) = (status, operation.action) {
            let Txn { batch, flaw } = self.txns.read(history, namespace, event.value, true)?;
            history.flaws.extend(flaw.map(|flaw| (number as u32, flaw)));
            if std::mem::replace(&mut history.batches[at as usize], batch).writes
                != history.batches[at as usize].writes
            {
                return Err("the completion has other writes than its invocation".into());
            }
        }
        Ok(())
    }

    /// The same name may be given twice, and must still be a history of its own.
    fn namespace(&mut self, history: &mut History) -> LabelId {
        *self.namespace.get_or_insert_with(|| {
            let mut label = history.sources.last().map(|source| source.name.clone()).unwrap_or_default();
            let namespace = history.labels.len() as LabelId;
            while history.labels.intern(label.as_bytes()) != namespace {
                label.push('\'');
            }
            namespace
        })
    }

    fn function(&mut self, f: &Datum) -> Result<Function, String> {
        let name = f.word().unwrap_or_default();
        self.strings |= matches!(&*name, "get" | "put" | "append");
        let function = match &*name {
            "read" | "get" => Function::Read,
            "write" | "put" => Function::Write,
            "cas" => Function::Cas,
            "append" => Function::Append,
            "delete" => Function::Delete,
            "acquire" => Function::Acquire,
            "release" => Function::Release,
            "txn" => Function::Txn,
            _ => {
                let known = "a register (read, write, cas), a key-value store (get, put, append, delete), \
                    a mutex (acquire, release) and transactions (txn)";
                return Err(format!("unknown operation {}; the known models are {known}", f.shown()));
            }
        };
        match *self.model.get_or_insert(function.model()) {
            model if model == function.model() => Ok(function),
            model => Err(format!("unknown model: {} in a history of {model}", f.shown())),
        }
    }

    fn add_fault(&mut self, history: &mut History, event: &Event) {
        let name = event.f.word().unwrap_or_else(|| event.f.text()).into_owned();
        let heals = ["stop", "heal", "resume"].iter().any(|word| name.starts_with(word));
        let open = self.fault.map(|at| &mut history.faults[at]);
        match open {
            Some(fault) if heals || fault.name == name => fault.end = self.clock,
            _ if heals => {}
            _ => {
                self.fault = Some(history.faults.len());
                let now = self.clock;
                history.faults.push(Fault { name, target: String::new(), start: now, end: now });
            }
        }
        if heals {
            self.fault = None;
        }
    }

    pub fn finish(mut self, history: &mut History) -> Result<(), Error> {
        let (Some(source), 1..) = (history.sources.last_mut(), self.clock) else { return Ok(()) };
        source.clocked = false;
        let namespace = self.namespace(history);
        let tuples = self.has_tuples();
        for call in &self.calls {
            let action = self.action(history, namespace, call, tuples)?;
            let caller = caller(history, call.process);
            let (&Call { start, end, status, .. }, line) = (call, short_line(call.invoked.line));
            history.operations.push(Operation { start, end, version: None, action, status, caller, line });
        }
        Ok(())
    }

    /// Independent keys wrap every invocation, a read's too, where a register of pairs invokes reads with nil.
    fn has_tuples(&self) -> bool {
        let wrapped = |call: &Call| match (call.function, call.invoked.tuple) {
            _ if call.invoked.key.is_some() => false,
            (Function::Cas, Some((_, inner))) => inner.pair.is_some(),
            (_, tuple) => tuple.is_some(),
        };
        let proves = |call: &Call| {
            call.function == Function::Read
                && call.invoked.tuple.is_some_and(|(_, inner)| inner.whole == ABSENT)
        };
        self.calls.iter().all(wrapped) || self.calls.iter().any(|call| wrapped(call) && proves(call))
    }

    fn action(
        &self,
        history: &mut History,
        namespace: LabelId,
        call: &Call,
        tuples: bool,
    ) -> Result<Action, Error> {
        let split = |argument: &Argument| match argument.tuple {
            Some((key, inner)) if tuples => Ok((Some(key), inner)),
            None if tuples => {
                Err(Error::at(argument.line, "expected a [key value] tuple, as elsewhere in the file"))
            }
            _ => Ok((argument.key, argument.plain)),
        };
        let (key, mut shape) = split(&call.invoked)?;
        let is_mutex = matches!(call.function, Function::Acquire | Function::Release);
        if let Some(answer) = call
            .answer
            .as_ref()
            .filter(|_| call.function == Function::Read || shape.whole == ABSENT && !is_mutex)
        {
            let (answered_key, answered) = split(answer)?;
            if answered_key.is_some() && answered_key != key {
                return Err(Error::at(answer.line, "the completion names another key than its invocation"));
            }
            shape = answered;
        }
        let key = history.value(key.unwrap_or(ABSENT)).to_vec();
        let key = history.intern_key(namespace, &key);
        let stored = |value| if self.strings && history.value(value).is_empty() { ABSENT } else { value };
        Ok(match call.function {
            Function::Read => Action::Get(key, stored(shape.whole)),
            Function::Write => Action::Put(key, stored(shape.whole)),
            Function::Delete => Action::Put(key, ABSENT),
            Function::Append if !shape.is_text => {
                let cause = "unknown model: only strings can be appended, not to lists";
                return Err(Error::at(call.invoked.line, cause));
            }
            Function::Append if stored(shape.whole) == ABSENT => history.add_batch(Batch::default()),
            Function::Append => Action::Append(key, shape.whole),
            Function::Acquire | Function::Release => {
                let held = history.intern_value(b"held");
                let (old, new) =
                    if call.function == Function::Acquire { (ABSENT, held) } else { (held, ABSENT) };
                let (conditions, writes) =
                    (vec![Observation { key, value: Some(old), version: None }], vec![(key, new)]);
                history.add_batch(Batch { form: Form::Mutex, conditions, writes, ..Batch::default() })
            }
            Function::Txn => unreachable!("a transaction is never kept as a call"),
            Function::Cas => {
                let (old, new) =
                    shape.pair.ok_or_else(|| Error::at(call.invoked.line, "a cas needs [old new]"))?;
                let conditions = vec![Observation { key, value: Some(stored(old)), version: None }];
                let writes = vec![(key, stored(new))];
                history.add_batch(Batch { conditions, writes, ..Batch::default() })
            }
        })
    }
}

fn not_invoked(event: &Event) -> String {
    format!("process {} completes a {} that it did not invoke", event.process.shown(), event.f.shown())
}

fn caller(history: &mut History, client: LabelId) -> u32 {
    history.intern_caller(Caller {
        client,
        user: client,
        cluster: NO_LABEL,
        region: NO_LABEL,
        server: NO_LABEL,
    })
}

fn argument(history: &mut History, event: &Event, line: u64) -> Argument {
    Argument {
        plain: shape(history, event.value),
        tuple: halves(event.value).map(|(key, value)| (intern(history, &key), shape(history, &value))),
        key: event.key.map(|key| intern(history, key)),
        line,
    }
}

fn shape(history: &mut History, datum: &Datum) -> Shape {
    let pair = halves(datum).map(|(first, second)| (intern(history, &first), intern(history, &second)));
    Shape { whole: intern(history, datum), pair, is_text: matches!(datum, Datum::Text(_)) }
}

fn halves<'a>(datum: &'a Datum<'a>) -> Option<(Cow<'a, Datum<'a>>, Cow<'a, Datum<'a>>)> {
    datum.items().collect_tuple().filter(|_| datum.kind() == Some(Kind::List))
}

fn intern(history: &mut History, datum: &Datum) -> ValueId {
    if matches!(datum, Datum::Nil) { ABSENT } else { history.intern_value(datum.text().as_bytes()) }
}
