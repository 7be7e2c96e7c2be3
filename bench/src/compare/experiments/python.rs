//! The Python package beside redis-py, each installed with pip as a user would.

use std::env;
use std::ffi::OsString;
use std::path::Path;
use std::process::Stdio;

use tokio::process::Command;

use super::*;

const ONE_THREAD: &str = "One thread";
const TASKS: &str = "50 `asyncio` tasks";
const MANY: &str = "200 keys in one call";
/// With its name in the script.
const CASES: [(&str, &str); 3] = [(ONE_THREAD, "thread"), (TASKS, "tasks"), (MANY, "many")];

pub async fn run(context: &mut Context, results: &mut Results) -> Result<()> {
    let (sizes, environment) = (context.sizes, tempfile::tempdir()?);
    install(environment.path(), context.args.common.quick).await?;
    let [disco, .., redis] = context.servers().await?;
    let script = async |servers: &Servers, case: &str| {
        let mut python = Command::new(environment.path().join("bin/python"));
        python.args([
            "-c",
            include_str!("python.py"),
            &servers.name,
            &servers.access.url.addresses.join(","),
        ]);
        output(python.args([case, &sizes.range_keys.to_string(), &sizes.short().as_secs_f64().to_string()]))
            .await
    };
    for servers in [&disco, &redis] {
        script(servers, "fill").await?;
    }
    tokio::time::sleep(sizes.idle_checkpoint).await;
    for _ in 0..sizes.rounds {
        for (case, name) in CASES {
            for servers in [&disco, &redis] {
                results.add(case, &servers.name, figures([(RATE, script(servers, name).await?.parse()?)]));
            }
        }
    }

    for (case, what, goal) in [(ONE_THREAD, "one thread", 1.0), (TASKS, "50 `asyncio` tasks", 2.0)] {
        let (ratio, rate) = (results.ratio(case, DISCO, REDIS, RATE), results.median(case, DISCO, RATE));
        let what = format!("Gets from Python, {what}");
        results.headline(&what, ratio.median, Goal::AtLeast(goal), "× redis-py").also =
            format!("{} a second", number(rate));
    }
    let [single, many] = [ONE_THREAD, MANY].map(|case| results.median(case, DISCO, RATE));
    results
        .headline("200 keys in one call, from Python", single / many, Goal::AtMost(10.0), " single gets")
        .also = format!("{} µs", number(1e6 / many));
    results.paragraph(&format!(
        "Each call gets random ones of {} keys with values of 100 B, and checks what it reads. {} redis-py parses with \
         hiredis, and has one connection for its thread and one for each task. Its call for many keys is `MGET`.",
        number(sizes.range_keys as f64),
        script(&redis, "versions").await?
    ));
    results.grid("Calls a second", &CASES.map(|case| case.0), &[DISCO, REDIS], RATE);
    Ok(())
}

/// `DISCO_WHEEL` names a wheel to measure, in place of building one.
async fn install(environment: &Path, quick: bool) -> Result<()> {
    output(Command::new("python3").args(["-m", "venv"]).arg(environment)).await?;
    let source = || OsString::from(concat!(env!("CARGO_MANIFEST_DIR"), "/../python"));
    let mut pip = Command::new(environment.join("bin/pip"));
    pip.args(["install", "--quiet", "--disable-pip-version-check", "redis[hiredis]"]);
    pip.arg(env::var_os("DISCO_WHEEL").unwrap_or_else(source));
    if quick {
        pip.env("MATURIN_PEP517_ARGS", "--profile dev");
    }
    output(&mut pip).await.map(drop)
}

async fn output(command: &mut Command) -> Result<String> {
    let ended = command.stdout(Stdio::piped()).kill_on_drop(true).spawn()?.wait_with_output().await?;
    if !ended.status.success() {
        return Err(format!("{} failed: {}", command.as_std().get_program().display(), ended.status).into());
    }
    Ok(String::from_utf8(ended.stdout)?.trim().to_owned())
}
