//! The examples that the papers work through, with times chosen to fit their text.

use disco_checker::{Checker, Initial};
use serde_json::{Value, json};

use crate::{check, check_with, trace, witness_lines};

fn fields(report: &Value, names: &[&str]) -> Value {
    names.iter().map(|&name| report[name].clone()).collect()
}

fn levels(short: &str) -> Value {
    fields(&check(&trace(short)), &["safe", "regular", "atomic"])
}

fn gamma_and_delta(short: &str) -> Value {
    fields(&check(&trace(short)), &["gamma_ns", "delta_ns"])
}

/// The anomalies that occur.
fn anomalies(checker: Checker, short: &str) -> Value {
    let report = check_with(checker, &trace(short));
    let counts = report["anomalies"].as_object().unwrap().clone();
    counts.into_iter().filter(|(_, count)| count != 0).collect()
}

#[test]
fn anderson_figure_1() {
    assert_eq!(levels("put 0 0 1; put 1 2 3; get 0 4 5"), json!([false, false, false]));
    assert_eq!(levels("put 0 0 1; put 1 2 3; put 2 4 7; get 0 5 6"), json!([true, false, false]));
    assert_eq!(levels("put 0 0 1; put 1 2 7; get 1 3 4; get 0 5 6"), json!([true, true, false]));
}

#[test]
fn a_regular_history_that_andersons_graph_rejects() {
    assert_eq!(levels("put 1 0 2; put 2 1 5; get 2 3 4; get 1 6 7"), json!([true, true, false]));
}

#[test]
fn each_level_counts_its_violating_reads() {
    let report =
        check(&trace("put 0 0 1; put 1 2 3; get 0 4 5; put 2 6 20; get 0 7 8; get 2 9 10; get 1 11 12"));
    assert_eq!(report["level_violations"], json!({"safe": 1, "regular": 2, "atomic": 3}));
}

#[test]
fn equal_times_are_concurrent() {
    assert_eq!(levels("put 0 0 1; put 1 2 3; get 0 3 5"), json!([true, true, true]));
}

#[test]
fn golab_figures_1_and_2() {
    assert_eq!(gamma_and_delta("put 1 0 10; put 2 40 50; get 1 57 60"), json!([7, 7]));
    assert_eq!(gamma_and_delta("put 1 0 10; put 2 13 50; get 1 90 99"), json!([3, 40]));
}

#[test]
fn golab_a_future_read_has_gamma_but_no_delta_and_junk_has_neither() {
    assert_eq!(gamma_and_delta("get 1 0 10; put 1 14 20"), json!([4, null]));
    assert_eq!(gamma_and_delta("put 1 0 10; get 2 14 20"), json!([null, null]));
}

#[test]
fn golab_frequency_and_severity() {
    let report = check(&trace("put 1 0 1; put 2 3 4; put 3 11 12; get 1 50 51; put 4 60 61; get 4 62 63"));
    let expected = json!([4, 3, 0.75, (0.75f64 * 0.25 / 4.0).sqrt()]);
    assert_eq!(
        fields(&report["gamma"], &["values", "anomalous_values", "proportion", "standard_error"]),
        expected
    );
    assert_eq!(
        report["gamma"]["scores_ns"],
        json!({"min": 2.0, "q1": 4.0, "median": 6.0, "q3": 8.0, "max": 10.0})
    );
    assert_eq!(report["gamma"]["over_time"][2], json!({"start": 50, "end": 51, "gamma_ns": 10, "values": 1}));
    assert_eq!(fields(&report["by_key"][0], &["key", "gamma_ns", "delta_ns"]), json!(["k", 10, 46]));
}

#[test]
fn lu_figure_3_a_read_may_see_an_earlier_or_a_concurrent_write() {
    assert_eq!(
        anomalies(Checker::new(), "put 1 0 1; get 1 2 3; put 2 4 7; get 2 5 8; get 3 9 11; put 3 10 15"),
        json!({})
    );
}

#[test]
fn lu_figure_4_stale_read() {
    let short = "put 1 0 1; put 2 2 3; get 1 4 5; get 2 6 7";
    assert_eq!(anomalies(Checker::new(), short), json!({"stale_read": 1, "read_after_write_global": 1}));
    assert_eq!(check(&trace(short))["anomaly_rates"]["stale_read"], 0.5);
    assert_eq!(witness_lines(&check(&trace(short))), [1, 2, 3]);
}

#[test]
fn lu_figure_5_total_order_sides_with_the_majority() {
    let expected = json!({"total_order": 1, "per_object_sequential": 1});
    assert_eq!(anomalies(Checker::new(), "put 1 0 3; put 2 1 4; get 1 5 6; get 2 7 8"), expected);
    assert_eq!(
        anomalies(Checker::new(), "put 1 0 3; put 2 1 4; get 1 5 6; get 2 7 8; get 2 9 9; get 2 10 11"),
        expected
    );
}

#[test]
fn lu_weaker_models_need_a_newer_write_with_the_reads_label() {
    let short = r#"put 1 0 1 "user":"v" "region":"s"; put 2 2 3 "user":"u" "region":"r" "cluster":"c";
        get 1 4 5 "user":"u" "region":"r" "cluster":"c"; get 1 4 5 "region":"r" "cluster":"d";
        get 1 4 5 "user":"v" "region":"s""#;
    let expected = json!({
        "stale_read": 3, "per_user": 1, "per_object_sequential": 1,
        "read_after_write_global": 3, "read_after_write_region": 2, "read_after_write_cluster": 1,
    });
    assert_eq!(anomalies(Checker::new(), short), expected);
}

#[test]
fn lu_ghost_and_missing_writes() {
    let unknown = || Checker::new().initial(Initial::Unknown);
    let short = "get old 0 1; put 1 2 3; get lost 4 5; get 1 6 7";
    assert_eq!(anomalies(unknown(), short), json!({"missing_write": 1}));
    assert_eq!(anomalies(Checker::new(), short), json!({"unwritten_read": 2}));
    assert_eq!(anomalies(unknown(), "get old 0 1; put 1 2 3; get old 4 5")["stale_read"], 1);
    assert_eq!(anomalies(unknown(), "get a 0 1; get b 2 3; put 1 4 5"), json!({}));
    let verdict = |short| check_with(unknown(), &trace(short))["linearizable"].clone();
    assert_eq!(verdict(r#"cas b 0 1 "expect":"a"; get b 2 3"#), true);
    assert_eq!(verdict("append x 0 1; get oldx 2 3; append y 4 5; get oldxy 6 7"), true);
    assert_eq!(verdict("append x 0 1; get oldx 2 3; append y 4 5; get oldx 6 7"), false);
}

#[test]
fn lu_skew_widens_and_narrows() {
    let verdict =
        |skew, short| check_with(Checker::new().skew_nanos(skew), &trace(short))["linearizable"].clone();
    assert_eq!([4, 5].map(|skew| verdict(skew, "put 1 0 10; put 2 50 60; get 1 70 80")), [false, true]);
    assert_eq!(
        [-1, -2, -99].map(|skew| verdict(skew, "put 1 0 10; put 2 50 60; get 1 58 80")),
        [true, false, false]
    );
}
