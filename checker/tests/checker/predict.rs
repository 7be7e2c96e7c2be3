//! Predictions, against the figures of Bailis et al. and against cases that can be worked out by hand.

use std::path::Path;

use disco_checker::predict::{Latency, Question};
use serde_json::{Value, json};

use crate::page::browse;

fn ask(model: &str, trials: u64) -> Question {
    Question {
        latency: Some(Latency::parse(Path::new(model)).unwrap()),
        trials: Some(trials),
        ..Question::new(3)
    }
}

fn predict(question: Question, r: u32, w: u32) -> Value {
    serde_json::from_str(&question.predict(r, w).unwrap().to_json()).unwrap()
}

fn sweep(question: Question, min_w: u32) -> Value {
    serde_json::from_str(&question.sweep(min_w).unwrap().to_json()).unwrap()
}

#[track_caller]
fn assert_near(found: &Value, expected: f64, tolerance: f64) {
    assert!(
        (found.as_f64().unwrap() - expected).abs() <= tolerance,
        "{found} is not {expected} ± {tolerance}"
    );
}

/// The far tail is noisy by a few percent even at a million trials, so its interval is what is compared.
#[track_caller]
fn assert_reaches(interval: &Value, expected: f64, share: f64) {
    let [low, high] = [0, 1].map(|end| interval[end].as_f64().unwrap());
    let is_near = low <= expected * (1.0 + share) && high >= expected * (1.0 - share);
    assert!(is_near && high - low <= 0.15 * expected, "{interval} is not near {expected}");
}

#[test]
fn closed_forms_match_the_paper() {
    let one = [(2, 0.5556), (3, 0.7037), (5, 0.8683), (10, 0.9827)].map(|(k, chance)| (1, k, chance));
    for (w, k, chance) in one.into_iter().chain([(2, 1, 0.6667), (2, 2, 0.8889), (2, 5, 0.9959)]) {
        assert_near(&predict(Question { k, ..Question::new(3) }, 1, w)["within_k_versions"], chance, 5e-5);
    }
    assert_near(&predict(Question::new(100), 30, 30)["quorum_miss"], 1.88e-6, 5e-9);
    let monotonic = predict(Question { writes_per_read: 2.0, ..Question::new(3) }, 1, 1);
    assert_near(&monotonic["monotonic_reads"], 0.7037, 5e-5);
    assert_near(&monotonic["strict_monotonic_reads"], 0.5556, 5e-5);
}

/// `at_commit` is from the paper and from an independent simulation, and `times` from the latter, for R = 1 and
/// R = 2 at W = 1. `table` is the model's part of the paper's Table 4: read latency, write latency and t.
fn reproduce(model: &str, at_commit: [f64; 2], times: [f64; 2], table: [[f64; 3]; 6]) {
    let found = sweep(ask(model, 1_000_000), 1);
    let row = |r: usize, w: usize| &found["sweep"][3 * (r - 1) + w - 1];
    assert_near(&row(1, 1)["consistent_at_commit"], at_commit[0], 0.01);
    assert_near(&row(1, 1)["consistent_at_commit"], at_commit[1], 0.003);
    for (r, t) in [1, 2].into_iter().zip(times) {
        assert_near(&row(r, 1)["t_visibility_ms"], t, 0.06 * t);
    }
    for ((r, w), [read, write, t]) in [(1, 1), (1, 2), (2, 1), (2, 2), (3, 1), (1, 3)].into_iter().zip(table)
    {
        let intervals = &row(r, w)["intervals"];
        assert_reaches(&intervals["read_latency_ms"]["p999"], read, 0.04);
        assert_reaches(&intervals["write_latency_ms"]["p999"], write, 0.04);
        assert_reaches(&intervals["t_visibility_ms"], t, 0.15);
    }
}

#[test]
fn lnkd_ssd_matches_the_paper() {
    let table = [
        [0.66, 0.66, 1.85],
        [0.66, 1.63, 1.79],
        [1.63, 0.65, 0.0],
        [1.62, 1.64, 0.0],
        [4.14, 0.65, 0.0],
        [0.65, 4.09, 0.0],
    ];
    reproduce("lnkd-ssd", [0.974, 0.974], [1.96, 0.0], table);
}

#[test]
fn lnkd_disk_matches_the_paper() {
    let table = [
        [0.66, 10.99, 45.5],
        [0.65, 20.97, 43.3],
        [1.63, 10.9, 13.6],
        [1.64, 20.96, 0.0],
        [4.12, 10.89, 0.0],
        [0.65, 112.65, 0.0],
    ];
    reproduce("lnkd-disk", [0.439, 0.437], [52.0, 14.1], table);
}

#[test]
fn ymmr_matches_the_paper() {
    let table = [
        [5.58, 10.83, 1364.0],
        [5.61, 427.12, 1352.0],
        [32.6, 10.73, 202.0],
        [33.18, 428.11, 0.0],
        [219.27, 10.79, 0.0],
        [5.63, 1870.86, 0.0],
    ];
    reproduce("ymmr", [0.893, 0.887], [1455.0, 224.0], table);
}

#[test]
fn wan_matches_the_paper() {
    let table = [
        [3.4, 55.12, 113.0],
        [3.4, 167.64, 0.0],
        [151.3, 56.36, 30.2],
        [151.31, 167.72, 0.0],
        [153.86, 55.19, 0.0],
        [3.44, 241.55, 0.0],
    ];
    reproduce("wan", [0.33, 0.334], [116.6, 30.7], table);
}

/// With exponential writes and no other delay, each replica that lacks the write at the commit still lacks it t
/// later with chance e^(−t/mean). A read of one replica in three is then stale with chance ⅔·e^(−t/mean).
#[test]
fn intervals_hold_the_exact_answer_95_times_in_100() {
    let stale = 2.0 / 3.0 * (-0.5f64).exp();
    let exact = [
        ("consistent_at_commit", 1.0 / 3.0),
        ("consistent_at_t", 1.0 - stale),
        ("within_k_versions_at_t", 1.0 - stale * stale),
        ("t_visibility_ms", 10.0 * (2.0f64 / 3.0 / 0.1).ln()),
    ];
    let question = Question { k: 2, t_ms: 5.0, probability: 0.9, ..ask("w=exp(10ms),ars=0", 500) };
    let runs: Vec<_> = (0..200).map(|seed| predict(Question { seed, ..question.clone() }, 1, 1)).collect();
    for (field, exact) in exact {
        let end = |run: &Value, end: usize| run["intervals"][field][end].as_f64().unwrap();
        let held = runs.iter().filter(|run| (end(run, 0)..=end(run, 1)).contains(&exact)).count();
        assert!((180..=198).contains(&held), "{field}: {held} of 200");
    }
    let many = predict(Question { trials: Some(50_000), ..question }, 1, 1);
    assert_near(&many["consistent_at_t_bound"], 1.0 - stale, 0.005);
}

#[test]
fn the_bound_is_the_closed_form_at_commit_and_stays_below_the_simulation() {
    assert_near(&predict(ask("ymmr", 5_000), 1, 2)["consistent_at_t_bound"], 2.0 / 3.0, 1e-9);
    let later = predict(Question { t_ms: 1.0, ..ask("ymmr", 5_000) }, 1, 1);
    assert!(later["consistent_at_t_bound"].as_f64() < later["consistent_at_t"].as_f64());
}

#[test]
fn the_seed_decides_and_the_threads_do_not() {
    let on = |threads, seed| {
        let pool = rayon::ThreadPoolBuilder::new().num_threads(threads).build().unwrap();
        pool.install(|| sweep(Question { seed, t_ms: 3.0, ..ask("wan", 21_000) }, 1)["sweep"].take())
    };
    let alone = on(1, 7);
    assert_eq!(alone, on(4, 7));
    assert_ne!(alone, on(1, 8));
    assert_eq!(
        alone[3]["intervals"],
        predict(Question { seed: 7, t_ms: 3.0, ..ask("wan", 21_000) }, 2, 1)["intervals"]
    );
}

#[test]
fn measured_delays_are_drawn_evenly() {
    // The read's replica is slow and another is quick: ½ · ¾ of the time. It then lags by 9 − 1 − 0.5 − 0.25.
    let latency = Latency::measured("lab", [vec![1.0, 9.0], vec![0.5], vec![0.25], vec![2.0]]).ok();
    let found = predict(Question { latency, trials: Some(20_000), ..Question::new(3) }, 1, 1);
    assert_near(&found["consistent_at_commit"], 0.625, 0.01);
    assert_eq!([&found["t_visibility_ms"], &found["read_latency_ms"]["p50"]], [7.25, 2.25]);
    assert!(Latency::measured("lab", [vec![1.0], vec![], vec![1.0], vec![1.0]]).is_err());
    assert!(Latency::measured("lab", [(); 4].map(|()| vec![f64::NAN])).is_err());
}

#[test]
fn a_sweep_picks_the_fastest_that_meets_the_goal() {
    let pick = |question, min_w| {
        let found = sweep(question, min_w);
        [&found["r"], &found["w"]].map(|size| size.as_u64().unwrap())
    };
    let after = |t_ms| Question { t_ms, ..ask("ymmr", 40_000) };
    assert_eq!(pick(after(3_000.0), 1), [1, 1]);
    assert_eq!(pick(after(500.0), 1), [2, 1]);
    assert_eq!(pick(after(0.0), 1), [3, 1]);
    assert_eq!(pick(after(0.0), 2), [2, 2]);
    assert_eq!(pick(Question { k: 5, probability: 0.99, ..Question::new(3) }, 1), [1, 2]);
}

#[test]
#[ignore = "needs Chromium"]
fn the_page_plots_consistency_against_time_and_keeps_names_as_text() {
    let latency = Latency::measured("<b>&lt;", [vec![1.0, 9.0], vec![0.5], vec![0.25], vec![2.0]]).ok();
    let page = Question { latency, trials: Some(5_000), ..Question::new(3) }.sweep(1).unwrap().to_html();
    // The page allows no script, and the probe is one.
    let page = page.replace("default-src 'none';", "");
    let script = "
        const line = document.querySelector('figure .line-1');
        const heights = [...line.querySelector('polyline').points].map((point) => point.y);
        const rises = heights.every((y, at) => at === 0 || y <= heights[at - 1]) && heights.at(-1) < heights[0];
        return [count('figure'), count('figure:first-child polyline'), count('#legend span'), rises,
            line.lastChild.textContent, count('b'), text('h2:nth-of-type(2)').slice(0, 20), count('table:last-of-type tr')];";
    assert_eq!(
        browse(&page, script),
        json!([3, 4, 5, true, "100% after 8 ms", 0, "With latency <b>&lt;", 10])
    );
}
