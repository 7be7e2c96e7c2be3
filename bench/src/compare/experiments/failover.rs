//! A server is killed under load, and then joins again, with little stored and with much.

use super::borrowed;
use crate::compare::findings::{Findings, Goal};
use crate::compare::lab::{DISCO, Lab};
use crate::compare::site::Servers;
use crate::compare::{Result, outage};
use crate::load::Shape;
use crate::machine;
use crate::page::number;
use crate::page::plot::{Plot, Style};

const BALLAST_VALUE_BYTES: u64 = 64 << 10;
const KILL: &str = "kill -9";
const MOVE: &str = "Planned move";

pub async fn run(lab: &mut Lab, findings: &mut Findings) -> Result<()> {
    let (sizes, mut cluster) = (lab.sizes, lab.plan().start().await?);
    let site = Servers::of(DISCO, &cluster).fill(Shape::of(sizes.cached_keys)).await?;
    let labels = sizes.stored_bytes.map(|bytes| format!("{} MB", number(bytes as f64 / 1e6)));
    let mut stored = site.shape.keys * site.shape.pair_bytes();
    for (case, bytes) in labels.iter().zip(sizes.stored_bytes) {
        let (servers, keys) = (Servers::of(DISCO, &cluster), (bytes - stored).div_ceil(BALLAST_VALUE_BYTES));
        servers.fill(Shape { value_bytes: BALLAST_VALUE_BYTES, ..Shape::of(keys) }).await?;
        stored = bytes;
        machine::quiet(&servers.pids, sizes.unit * 10).await?;
        for round in 0..sizes.rounds {
            let is_master = round % 2 == 1;
            let victim = if is_master { cluster.master().await? } else { cluster.follower().await? };
            let kill = async {
                cluster.kill(victim);
                Ok(cluster.settle().await.map(drop)?)
            };
            let mut figures = outage::during(&site, sizes.unit * 2, kill).await?;
            figures.insert("was_master".into(), is_master.into());
            findings.add(case, KILL, figures);
            let rejoin = async {
                cluster.start(victim)?;
                Ok(cluster.settle().await.map(drop)?)
            };
            findings.add(case, MOVE, outage::during(&site, sizes.unit / 2, rejoin).await?);
        }
    }

    for case in &labels {
        let [outage, pause] = [KILL, MOVE].map(|series| findings.spread(case, series, "longest_ms").most);
        findings.judge(
            &format!("The worst outage after `kill -9`, {case} stored"),
            outage / 1e3,
            Goal::AtMost(2.5),
            " s",
        );
        findings.judge(
            &format!("The worst pause in a planned move, {case} stored"),
            pause,
            Goal::AtMost(200.0),
            " ms",
        );
    }
    findings.say(&format!(
        "{}. The load has {} keys, and the rest of the data is values of 64 KiB in the same shards. A follower and the \
         master are killed in turn. The planned move is the killed server's return, with its local directory, to a third \
         of the shards. Its figure is an upper bound on a shard's pause, since it includes every other delay.",
        outage::METHOD,
        number(site.shape.keys as f64),
    ));
    let plot = Plot {
        style: Style::Bars,
        title: "The longest call while shards change hands",
        x: "stored",
        y: "ms",
    };
    findings.plot(plot, &borrowed(&labels), &[KILL, MOVE], "longest_ms")?;
    findings.grid("Longest call, ms", &borrowed(&labels), &[KILL, MOVE], "longest_ms");
    Ok(())
}
