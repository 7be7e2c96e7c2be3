//! The status page's sizes, latencies and busy shards. The page has no token, so it names no namespace and no key.

use bytesize::ByteSize;
use disco_proto::timing::LOAD_WINDOW;
use disco_proto::v1::{GetStatusResponse, GetTopResponse, Latency, Load, ServerStatus, ShardLoad};

use super::Observer;
use super::page::{colour, escape};
use super::skew::skewed;
use super::stats::{Measurements, total_of};

const SHARDS_SHOWN: usize = 8;
const NONE: &str = "–";

pub struct UsageFigures {
    top: GetTopResponse,
    measured: Measurements,
    namespaces: usize,
    skewed: usize,
}

impl UsageFigures {
    /// `None` at format 1.
    pub async fn gather(observer: &Observer) -> Option<Self> {
        let map = &observer.member.cluster.routing.get().map;
        let (top, measured) =
            tokio::join!(observer.top(|_| false), observer.measure_quickly(&map.namespaces));
        let (top, measured) = (top.ok()?, measured?);
        let skewed = skewed(&map.namespaces, &measured, map.shards.len()).count();
        Some(Self { top, measured, namespaces: map.namespaces.len(), skewed })
    }

    pub fn warning(&self) -> &'static str {
        match self.skewed {
            0 => "",
            _ => {
                "<li>One shard holds most of a large namespace. <code>disco status</code> names it, and says what to \
                 do.</li>"
            }
        }
    }

    pub fn draw(&self, status: &GetStatusResponse) -> String {
        format!(
            r#"<h2>Data and latency</h2><table id="data"><thead><tr><th>Address</th><th class="n">Keys</th>
<th class="n">Size</th><th class="n">Reads, p50 / p99</th><th class="n">Writes, p50 / p99</th></tr></thead>
<tbody>{}</tbody></table><p class="note">~ marks an estimate. Latency and load are of the last {} seconds.</p>
<h2>Busiest shards</h2>{}"#,
            status.servers.iter().map(|server| self.server(status, server)).collect::<String>(),
            LOAD_WINDOW.as_secs(),
            self.shards(status),
        )
    }

    fn server(
        &self,
        status: &GetStatusResponse,
        ServerStatus { address, shards, .. }: &ServerStatus,
    ) -> String {
        let answer = self.measured.servers.get(address).and_then(|answer| answer.as_ref().ok());
        // A sum that lacks one of its shards would be too low.
        let whole = answer.filter(|answer| answer.shards.len() == *shards as usize);
        let [keys, size] = match whole.and_then(|answer| total_of(answer, self.namespaces)) {
            Some(total) => [total.keys.to_string(), ByteSize(total.bytes).to_string()]
                .map(|figure| if total.estimated { format!("~{figure}") } else { figure }),
            None => [NONE; 2].map(String::from),
        };
        let load = self.top.servers.iter().find(|server| server.address == *address);
        format!(
            r#"<tr class="{}"><td><i></i>{}</td><td class="n">{keys}</td><td class="n">{size}</td>
<td class="n">{}</td><td class="n">{}</td></tr>"#,
            colour(status, address),
            escape(address),
            latency(load.and_then(|load| load.read_latency)),
            latency(load.and_then(|load| load.write_latency)),
        )
    }

    fn shards(&self, status: &GetStatusResponse) -> String {
        let Some(busiest) = self.top.shards.first().and_then(|shard| shard.load) else {
            return r#"<p class="note">No shard has had a call lately.</p>"#.to_owned();
        };
        let row = |ShardLoad { shard, server, load }: &ShardLoad| {
            let load @ Load { reads_per_second, writes_per_second } = load.unwrap_or_default();
            format!(
                r#"<tr class="{}"><td>{shard}</td><td><i></i>{}</td><td class="n">{reads_per_second:.1}</td>
<td class="n">{writes_per_second:.1}</td><td class="load"><div style="width:{:.0}%"></div></td></tr>"#,
                colour(status, server),
                escape(server),
                100.0 * load.total() / busiest.total(),
            )
        };
        format!(
            r#"<table id="shards"><thead><tr><th>Shard</th><th>Owner</th><th class="n">Reads/s</th>
<th class="n">Writes/s</th><th></th></tr></thead><tbody>{}</tbody></table>"#,
            self.top.shards.iter().take(SHARDS_SHOWN).map(row).collect::<String>()
        )
    }
}

fn latency(latency: Option<Latency>) -> String {
    let ms = |seconds: f64| (seconds * 1e9).round() / 1e6;
    let text = |it: Latency| format!("{} / {} ms", ms(it.p50_seconds), ms(it.p99_seconds));
    latency.map_or(NONE.to_owned(), text)
}
