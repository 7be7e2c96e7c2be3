//! Times a million trials at N = 3: `cargo bench -p disco-checker --bench predict`.

use std::error::Error;
use std::hint::black_box;
use std::path::Path;
use std::time::Instant;

use disco_checker::predict::{Latency, Question};

fn main() -> Result<(), Box<dyn Error>> {
    println!("{:<10} {:>8} {:>8}   median of 5", "model", "R=W=1", "sweep");
    for model in ["lnkd-ssd", "lnkd-disk", "ymmr", "wan"] {
        let latency = Some(Latency::parse(Path::new(model))?);
        let question = Question { latency, trials: Some(1_000_000), ..Question::new(3) };
        print!("{model:<10}");
        for sweep in [false, true] {
            let mut times = Vec::new();
            for _ in 0..5 {
                let (question, began) = (question.clone(), Instant::now());
                black_box(if sweep { question.sweep(1) } else { question.predict(1, 1) }?);
                times.push(began.elapsed());
            }
            times.sort();
            print!(" {:6.3} s", times[2].as_secs_f64());
        }
        println!();
    }
    Ok(())
}
