use std::collections::BTreeMap;

use disco_proto::ids::Version;
use disco_storage::log::Request;
use disco_storage::requests::{Decision, Requests, Seen};

use crate::seeded;

fn decision(version: u64) -> Decision {
    Decision {
        version: Version(version),
        unmet: None,
        results: vec![-(version as i64); version as usize % 20].into(),
    }
}

#[test]
fn no_request_is_new_twice_whatever_is_forgotten_or_saved() {
    for seed in 0..200 {
        let mut rng = seeded(seed);
        let (mut requests, mut sent, mut decided) =
            (Requests::default(), Vec::<Request>::new(), BTreeMap::new());
        let (mut tick, mut floor, mut finished) = (0, 0, [0; 3]);
        for step in 1..300 {
            match rng.u8(..20) {
                0 => tick += 1,
                1 => {
                    floor = rng.u64(floor..=tick);
                    requests.raise_floor(floor);
                }
                2 => requests = Requests::load(&requests.save(Version(step))),
                3..10 => {
                    let client = rng.usize(..3);
                    finished[client] = rng.u64(finished[client]..=step);
                    let (client_low, lowest_unfinished) = (client as u64, finished[client]);
                    sent.push(Request {
                        client_high: 0,
                        client_low,
                        sequence: step,
                        lowest_unfinished,
                        tick,
                    });
                }
                _ => {
                    let Some(request) = rng.choice(&sent) else { continue };
                    let may_forget =
                        request.tick < floor || request.sequence < finished[request.client_low as usize];
                    match requests.check(request) {
                        Seen::Never => {
                            assert_eq!(
                                decided.insert(request.sequence, decision(step)),
                                None,
                                "applied twice"
                            );
                            requests.record(request, decision(step));
                        }
                        Seen::Before(first) => assert_eq!(first, decided[&request.sequence]),
                        Seen::Forgotten => assert!(may_forget, "forgotten too soon: {request:?}"),
                    }
                }
            }
        }
        requests.raise_floor(tick + 1);
        assert_eq!(requests.size(), 0);
    }
}

#[test]
fn a_decision_that_is_not_durable_stays_out_of_a_checkpoint() {
    let (mut requests, request) =
        (Requests::default(), |sequence| Request { sequence, ..Request::default() });
    requests.record(&request(1), decision(10));
    requests.record(&request(2), decision(11));
    let mut loaded = Requests::load(&requests.save(Version(10)));
    assert_eq!(
        [loaded.check(&request(1)), loaded.check(&request(2))],
        [Seen::Before(decision(10)), Seen::Never]
    );
}
