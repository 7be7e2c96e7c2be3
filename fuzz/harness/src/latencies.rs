//! A latency model of `disco predict`, written out or in a file, and a short prediction from it.

use std::path::Path;

use disco_checker::predict::{Latency, Question};

use crate::text::{assert_printable, plain, read_as_file};

const TRIALS: u64 = 20;

pub fn decode(data: &[u8]) -> bool {
    // Any other text might name a file of this machine.
    if let Some(written) = plain(data).filter(|text| text.starts_with("w=")) {
        return predict(Path::new(written)).is_ok();
    }
    read_as_file(data, predict).is_ok()
}

fn predict(model: &Path) -> Result<String, String> {
    let latency = Latency::parse(model).map_err(|refusal| refusal.to_string());
    let latency = Some(latency.inspect_err(|message| assert_printable(message))?);
    let prediction = Question { latency, trials: Some(TRIALS), ..Question::new(3) }.predict(1, 1).unwrap();
    assert_printable(&prediction.to_string());
    prediction.to_html();

    let json = prediction.to_json();
    let fields: serde_json::Value = serde_json::from_str(&json).unwrap();
    assert!(
        fields["consistent_at_commit"].as_f64().is_some_and(|chance| (0.0..=1.0).contains(&chance)),
        "{json}"
    );
    assert!(fields["t_visibility_ms"].as_f64().is_some_and(|ms| ms >= 0.0), "{json}");
    Ok(json)
}
