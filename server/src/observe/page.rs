//! The status page. All text that comes from outside the server's code goes through [`escape`].

use std::collections::BTreeSet;
use std::f64::consts::TAU;
use std::time::Duration;

use disco_proto::v1::{GetStatusResponse, ServerStatus, ShardRoute};

use super::Observer;
use super::moves::Move;
use super::page_usage::UsageFigures;

pub const SCRIPT: &str = include_str!("refresh.js");
const STYLE: &str = include_str!("page.css");
/// As many as the style sheet has.
const COLOURS: usize = 10;
const RING_RADIUS: f64 = 84.0;
const AT_FORMAT_1: &str = r#"<h2>Data and latency</h2><p class="note">These are shown once <code>disco upgrade</code> has run.</p>"#;

pub async fn draw(observer: &Observer) -> String {
    let cluster = &observer.member.cluster;
    let ((status, served), usage) = tokio::join!(observer.survey(), UsageFigures::gather(observer));
    let warnings = usage.as_ref().map_or("", UsageFigures::warning);
    let usage = usage.map_or(AT_FORMAT_1.to_owned(), |usage| usage.draw(&status));
    let (verdict, tone) = match (status.healthy, status.problems.is_empty()) {
        (true, true) => ("Healthy", "good"),
        (true, false) => ("Serving, with problems", "warn"),
        (false, _) => ("Not healthy", "bad"),
    };
    let problems: String =
        status.problems.iter().map(|problem| format!("<li>{}</li>", escape(problem))).collect();
    let (ring, servers) = (ring(&cluster.routing.get().map.shards, &status, &served), servers(&status));
    let moves = moves(&observer.moves.lock().latest());
    let (cluster, me) = (escape(&status.cluster_id), escape(&cluster.own_address));
    format!(
        r#"<!doctype html>
<html lang="en"><head><meta charset="utf-8"><meta name="viewport" content="width=device-width, initial-scale=1">
<title>DISCO: {verdict}</title><style>{STYLE}</style><script src="refresh.js" defer></script>
<noscript><meta http-equiv="refresh" content="5"></noscript></head>
<body><p id="stale" role="alert" hidden>This server has stopped answering. What follows is out of date.</p>
<main><h1 class="{tone}">{verdict}</h1>
<p class="note">DISCO cluster {cluster}, as {me} sees it · <a href="metrics">metrics</a></p>
<ul id="problems" class="{tone}">{problems}</ul><ul id="warnings" class="warn">{warnings}</ul>
<div class="columns">{ring}<div><h2>Servers</h2>{servers}{usage}<h2>Recent moves</h2>{moves}</div></div>
</main></body></html>
"#
    )
}

pub(super) fn escape(text: &str) -> String {
    let text = text.replace('&', "&amp;").replace('<', "&lt;").replace('>', "&gt;");
    text.replace('"', "&quot;").replace(char::is_control, "\u{fffd}")
}

pub(super) fn colour(status: &GetStatusResponse, address: &str) -> String {
    let index = status.servers.iter().position(|server| server.address == address && server.reachable);
    index.map_or("down".to_owned(), |index| format!("c{}", index % COLOURS))
}

fn ring(shards: &[ShardRoute], status: &GetStatusResponse, served: &BTreeSet<u32>) -> String {
    let (step, mut arcs) = (TAU / shards.len() as f64, String::new());
    let gap = (step / 16.0).min(0.006);
    let point = |angle: f64| format!("{:.2} {:.2}", RING_RADIUS * angle.sin(), -RING_RADIUS * angle.cos());
    for (index, shard) in shards.iter().enumerate() {
        let start = step * index as f64;
        let owner = if shard.server.is_empty() { "no owner" } else { &shard.server };
        arcs += &format!(
            r#"<path class="{}{}" d="M{}A{RING_RADIUS} {RING_RADIUS} 0 {} 1 {}"><title>shard {}: {}</title></path>"#,
            colour(status, &shard.server),
            if served.contains(&shard.id) { "" } else { " unserved" },
            point(start + gap),
            u8::from(shards.len() == 1),
            point(start + step - gap),
            shard.id,
            escape(owner),
        );
    }
    let GetStatusResponse { shards, shards_served, shards_moving, .. } = status;
    let moving = if *shards_moving > 0 { format!(", {shards_moving} moving") } else { String::new() };
    format!(
        r#"<svg id="ring" viewBox="-100 -100 200 200" role="img" aria-label="The ring of shards, by owner">{arcs}
<text class="count" y="2">{shards_served} of {shards}</text><text y="18">shards served{moving}</text></svg>"#
    )
}

fn servers(status: &GetStatusResponse) -> String {
    let busiest = status.servers.iter().map(|server| server.calls_per_second).max().unwrap_or(0).max(1);
    let row = |server: &ServerStatus| {
        let ServerStatus { shards, calls_per_second, .. } = server;
        let notes = [
            server.master.then_some("master"),
            server.draining.then_some(if *shards == 0 { "drained" } else { "draining" }),
            (!server.reachable).then_some("<b>unreachable</b>"),
        ];
        let name = match server.http_address.as_str() {
            "" => escape(&server.address),
            page => format!(r#"<a href="http://{}/">{}</a>"#, escape(page), escape(&server.address)),
        };
        format!(
            r#"<tr class="{}"><td><i></i>{name}</td><td>{}</td><td class="n">{shards}</td>
<td class="n">{calls_per_second}</td><td class="load"><div style="width:{:.0}%"></div></td></tr>"#,
            if server.reachable { colour(status, &server.address) } else { "down".to_owned() },
            notes.into_iter().flatten().collect::<Vec<_>>().join(", "),
            100.0 * *calls_per_second as f64 / busiest as f64,
        )
    };
    format!(
        r#"<table id="servers"><thead><tr><th>Address</th><th>State</th><th class="n">Shards</th>
<th class="n">Calls/s</th><th></th></tr></thead><tbody>{}</tbody></table>"#,
        status.servers.iter().map(row).collect::<String>()
    )
}

fn moves(moves: &[Move]) -> String {
    if moves.is_empty() {
        return r#"<p class="note">None since this server started.</p>"#.to_owned();
    }
    let row = |Move { at, from, to, cause, shards }: &Move| {
        let (when, from, to) = (ago(at.elapsed()), escape(from), escape(to));
        format!(
            r#"<tr><td>{when}</td><td>{cause}</td><td>{from}</td><td>{to}</td><td class="n">{shards}</td></tr>"#
        )
    };
    format!(
        r#"<table id="moves"><thead><tr><th>When</th><th>Why</th><th>From</th><th>To</th><th class="n">Shards</th>
</tr></thead><tbody>{}</tbody></table>"#,
        moves.iter().map(row).collect::<String>()
    )
}

fn ago(age: Duration) -> String {
    match age.as_secs() {
        seconds @ ..120 => format!("{seconds} s ago"),
        seconds @ 120..7_200 => format!("{} min ago", seconds / 60),
        seconds @ 7_200..172_800 => format!("{} h ago", seconds / 3_600),
        seconds => format!("{} days ago", seconds / 86_400),
    }
}
