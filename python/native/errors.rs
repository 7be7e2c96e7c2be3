//! The Rust client's errors as the package's exceptions.

use std::io;
use std::time::Duration;

use disco_client::{Error, ErrorKind};
use pyo3::exceptions::PyOSError;
use pyo3::prelude::*;

use crate::call::Effect;
use crate::convert::{ToPython, package};

pub fn raise(py: Python<'_>, error: &Error) -> PyErr {
    into_raised(exception(py, error))
}

/// For a call that was ended from outside.
pub fn cut_off(py: Python<'_>, effect: Effect, cause: &str) -> PyErr {
    into_raised(match effect {
        Effect::Reads => instance(py, ErrorKind::Invalid, cause),
        Effect::Writes => instance(py, ErrorKind::Unknown, &format!("the outcome is unknown: {cause}")),
    })
}

/// Python's own form, which picks the subclass by the number.
pub fn of_file(error: &io::Error, what: &str, path: &std::path::Path) -> PyErr {
    PyOSError::new_err((error.raw_os_error(), format!("{what}: {error}"), path.as_os_str().to_owned()))
}

pub fn exception<'py>(py: Python<'py>, error: &Error) -> PyResult<Bound<'py, PyAny>> {
    let exception = instance(py, error.kind(), &reword(&error.to_string()))?;
    if let Some(conflict) = error.conflict() {
        exception.setattr("condition", conflict.condition)?;
        exception.setattr("found_version", conflict.found_version.to_python(py)?)?;
    }
    Ok(exception)
}

/// For a call on many keys of which some failed. It is a `NotDoneError` only if nothing can have been written.
pub fn of_many<T: ToPython>(
    py: Python<'_>,
    effect: Effect,
    outcomes: Vec<Result<T, Error>>,
    first: &Error,
) -> PyErr {
    let may_be_done =
        |outcome: &Result<T, Error>| outcome.as_ref().err().is_none_or(|it| it.kind() == ErrorKind::Unknown);
    let has_effect = effect == Effect::Writes && outcomes.iter().any(may_be_done);
    let (failed, all) = (outcomes.iter().filter(|outcome| outcome.is_err()).count(), outcomes.len());
    let message =
        format!("{failed} of {all} keys failed; see `outcomes`. The first: {}", reword(&first.to_string()));
    let each =
        |outcome: Result<T, Error>| outcome.map_or_else(|error| exception(py, &error), |it| it.to_python(py));
    let whole = instance(py, if has_effect { ErrorKind::Unknown } else { first.kind() }, &message);
    into_raised(whole.and_then(|whole| {
        whole.setattr("outcomes", outcomes.into_iter().map(each).collect::<PyResult<Vec<_>>>()?)?;
        Ok(whole)
    }))
}

fn into_raised(exception: PyResult<Bound<'_, PyAny>>) -> PyErr {
    exception.map_or_else(|error| error, PyErr::from_value)
}

fn instance<'py>(py: Python<'py>, kind: ErrorKind, message: &str) -> PyResult<Bound<'py, PyAny>> {
    let class = match kind {
        ErrorKind::ConditionFailed => "ConditionFailedError",
        ErrorKind::Invalid => "InvalidError",
        ErrorKind::NoNamespace => "NoNamespaceError",
        ErrorKind::NamespaceExists => "NamespaceExistsError",
        ErrorKind::WrongCluster => "WrongClusterError",
        ErrorKind::NoSpace => "NoSpaceError",
        ErrorKind::Damaged => "DamagedError",
        ErrorKind::Unauthenticated => "UnauthenticatedError",
        ErrorKind::Forbidden => "ForbiddenError",
        ErrorKind::Unavailable => "UnavailableError",
        ErrorKind::RangeChanged => "RangeChangedError",
        ErrorKind::Unknown => "UnknownOutcomeError",
        _ => "NotDoneError",
    };
    package(py)?.call_method1(class, (message,))
}

/// Names a timeout in seconds, and arguments in place of flags, as the caller gave them.
fn reword(message: &str) -> String {
    const TIMED_OUT: &str = "timed out after ";
    let message = message.replace("--tls-ca", "tls_ca").replace("--tls ", "tls ");
    let in_seconds = message.split_once(TIMED_OUT).and_then(|(before, rest)| {
        let (time, cause) = rest.split_once(':')?;
        let seconds = match time.strip_suffix("ms") {
            Some(millis) => Duration::from_millis(millis.parse().ok()?).as_secs_f64(),
            None => time.strip_suffix('s')?.parse().ok()?,
        };
        Some(format!("{before}{TIMED_OUT}{seconds} s:{cause}"))
    });
    in_seconds.unwrap_or(message)
}
