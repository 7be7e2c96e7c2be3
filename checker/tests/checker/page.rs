//! The HTML report, in a real browser.

use std::process::Command;

use disco_checker::Checker;
use serde_json::{Value, json};

use crate::anomalies::WRITE_SKEW;
use crate::format_2::records;
use crate::simulated::{FAULTY, text_of};
use crate::simulation::Workload;
use crate::{history, trace};

fn page_of(text: &str) -> String {
    let (history, mut page) = (history(text), Vec::new());
    Checker::new().check(&history).write_html(&history, &mut page).unwrap();
    String::from_utf8(page).unwrap()
}

/// Opens the page, and returns what `script` returns there.
pub fn browse(page: &str, script: &str) -> Value {
    let folder = tempfile::tempdir().unwrap();
    let probe = format!(
        "<script>const count = (selector) => document.querySelectorAll(selector).length;
        const text = (selector) => document.querySelector(selector).textContent;
        document.title = encodeURIComponent(JSON.stringify((() => {{ {script} }})()));</script></body>"
    );
    let path = folder.path().join("report.html");
    std::fs::write(&path, page.replace("</body>", &probe)).unwrap();
    let mut chromium = Command::new(std::env::var_os("CHROMIUM").unwrap_or("chromium".into()));
    chromium.args([
        "--headless",
        "--disable-gpu",
        "--disable-quic",
        "--no-first-run",
        "--disable-sync",
        "--dump-dom",
    ]);
    chromium.args([
        "--disable-background-networking",
        "--disable-component-update",
        "--window-size=1300,900",
    ]);
    // Chromium's sandbox refuses to start as root.
    if Command::new("id").arg("-u").output().unwrap().stdout == b"0\n" {
        chromium.arg("--no-sandbox");
    }
    let output =
        chromium.arg(format!("--user-data-dir={}", folder.path().display())).arg(&path).output().unwrap();
    let dom = String::from_utf8_lossy(&output.stdout);
    let title =
        dom.split_once("<title>").and_then(|(_, rest)| rest.split_once("</title>")).expect("no page").0;
    let mut parts = title.split('%');
    let mut bytes = Vec::from(parts.next().unwrap());
    for part in parts {
        bytes.push(u8::from_str_radix(&part[..2], 16).unwrap());
        bytes.extend(part[2..].bytes());
    }
    serde_json::from_slice(&bytes).unwrap_or_else(|_| panic!("the script failed; the title is {title}"))
}

#[test]
#[ignore = "needs Chromium"]
fn the_page_opens_on_the_violation_and_its_controls_work() {
    let page = page_of(&text_of(Workload {
        operations: 400,
        keys: 3,
        clients: 4,
        kinds: 1,
        stale_reads: 1,
        ..FAULTY
    }));
    let script = "
        const width = () => Math.max(...[...document.querySelectorAll('rect.operation')].map((bar) => bar.getBBox().width));
        const seen = [text('h1'), count('rect.witness') === count('#witness-table tr'), count('rect.witness') >= 3];
        seen.push(text('#axis').includes('pause server 2'), count('#gamma-time .score') > 0, count('#gamma-box rect'));
        const [bars, before] = [count('rect.operation'), width()];
        document.getElementById('zoom-in').click();
        seen.push(count('rect.operation') < bars && width() !== before);
        const picker = document.getElementById('picker');
        picker.selectedIndex = 1;
        picker.dispatchEvent(new Event('change'));
        return [...seen, picker.length, count('rect.witness'), count('rect.operation') > 0];";
    assert_eq!(
        browse(&page, script),
        json!(["not linearizable", true, true, true, true, 1, true, 3, 0, true])
    );
}

#[test]
#[ignore = "needs Chromium"]
fn the_page_draws_adds_counts_and_range_deletes() {
    let page = page_of(&records(
        "add 0 1 key=n amount=2 sum=2; deleterange 2 3; count 4 5 count=2; count 6 7 prefix=<b> count=1",
    ));
    let script = "
        const seen = [count('rect.write'), count('rect.read'), text('#witness-table td:last-child')];
        return [...seen, ...[...document.querySelectorAll('#picker option')].map((option) => option.textContent)];";
    let [of_key, of_range] = [r#"key "n""#, r#"range "<b>""#]
        .map(|place| format!("{place}: the keys to count were at most 0 — violation"));
    assert_eq!(browse(&page, script), json!([2, 1, "deleterange \"\"", of_key, of_range]));
}

#[test]
#[ignore = "needs Chromium"]
fn the_page_draws_a_cycle() {
    let page = page_of(&records(&WRITE_SKEW.replace(r#""b""#, r#""<b>""#)));
    let script = "
        const all = (selector) => [...document.querySelectorAll(selector)].map((element) => element.textContent);
        const isShown = () => document.getElementById('cycle-graph').getBoundingClientRect().width > 100;
        const seen = [text('#reason').slice(0, 3), all('#cycle-graph text'), count('#cycle .arrow'), all('#cycle-table td:last-child'), isShown()];
        const picker = document.getElementById('picker');
        picker.selectedIndex = 1;
        picker.dispatchEvent(new Event('change'));
        return [...seen, isShown()];";
    let meanings = [r#"T1 did not see T2's write of "<b>""#, r#"T2 did not see T1's write of "a""#];
    assert_eq!(browse(&page, script), json!(["G2:", ["T1", "rw", "T2", "rw"], 2, meanings, true, false]));
}

#[test]
#[ignore = "needs Chromium"]
fn keys_and_values_stay_text() {
    let markup = "</script><!--<img/src=x><b>{data}";
    let page = page_of(&trace(&format!(r#"get {markup} 0 1 "key":"{markup}""#)).replace("c0", markup));
    let seen = browse(
        &page,
        "return [count('img, b'), text('#witness-table td:last-child'), text('#timeline text')];",
    );
    assert_eq!(seen, json!([0, format!("get \"{markup}\" → \"{markup}\""), "</script><!--<img…"]));
}

#[test]
fn the_page_holds_a_window_of_a_long_history() {
    let page =
        page_of(&text_of(Workload { operations: 20_000, keys: 1, kinds: 1, stale_reads: 1, ..FAULTY }));
    assert!(page.len() < 500_000, "{} bytes", page.len());
    assert!(page.matches(r#""witness":true"#).count() >= 3);
}

#[test]
#[ignore = "needs Chromium"]
fn the_page_opens_on_the_whole_run() {
    const MS: i64 = 1_000_000;
    let call = |client: i64, key: &str, start: i64, end: i64, status: &str| {
        let (client, start, end) = (format!("client {client}"), start * MS, end * MS);
        json!({"client": client, "op": "get", "key": key, "value": null, "start": start, "end": end, "status": status})
    };
    let fault = |name: &str, start: i64, end: i64| json!({"op": "fault", "name": name, "target": "server 2", "start": start * MS, "end": end * MS});
    let mut records =
        vec![fault("kill", 2_000, 3_000), fault("<b>", 6_000, 6_100), fault("kill", 9_000, 10_000)];
    // Key a hangs for 1.5 s, and later fails at once for 1 s. Key b always answers, but for one slow client.
    records.extend([call(2, "a", 2_000, 3_500, "ok"), call(10, "b", 4_000, 5_500, "ok")]);
    for start in (0..10_000).step_by(10) {
        records.push(call(1, "b", start, start + 1, "ok"));
        if !(2_000..3_510).contains(&start) {
            records.push(call(
                2,
                "a",
                start,
                start + 1,
                if (6_000..7_000).contains(&start) { "fail" } else { "ok" },
            ));
        }
    }
    let (history, mut page) = (history(&Value::from(records).to_string()), Vec::new());
    Checker::new().check(&history).with_seed(u64::MAX).write_html(&history, &mut page).unwrap();
    let script = "
        const rows = [...document.querySelectorAll('#events tr')].map((row) => [...row.cells].map((cell) => cell.textContent).join('|'));
        const lines = [...document.querySelectorAll('#run path')].map((path) => path.getBBox().width > 1000);
        const inView = document.getElementById('run').getBoundingClientRect().bottom < innerHeight;
        const axes = ['220', '1 ms', '10 s'].map((mark) => [...document.querySelectorAll('#run .tick')].some((tick) => tick.textContent === mark));
        return [text('#extent').split('; ')[1], text('#run-summary'), rows, count('#run .injected'), count('#run .outage'), count('b'), lines, inView, axes];";
    let rows = [
        "2 s|kill server 2|for 1 s",
        "2 s|outage|for 1.5 s",
        "6 s|<b> server 2|for 100 ms",
        "6 s|outage|for 1 s",
        "9 s|kill server 2|for 1 s",
    ];
    let (summary, lines) = ("10 s, 3 clients, 3 faults, 2 outages (longest 1.5 s)", [true; 5]);
    assert_eq!(
        browse(&String::from_utf8(page).unwrap(), script),
        json!(["seed 18446744073709551615", summary, rows, 3, 2, 0, lines, true, [true, true, true]])
    );
}
