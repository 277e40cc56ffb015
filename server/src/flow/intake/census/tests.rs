use super::*;

fn source(stream: &str, id: usize) -> Source {
    let labels = [format!("host=web-{}", id % 200), format!("trace={id}"), "zone=a".to_owned()];
    Source::new(stream.parse().unwrap(), labels.iter().map(|label| label.parse().unwrap())).unwrap()
}

/// Adds sources to `stream` until one is refused, and returns that refusal.
fn flood(census: &SourceCensus, stream: &str) -> TooManySources {
    let refusal = |id| census.admit([source(stream, id)].iter()).map(|mut new| new.keep()).err();
    (0..).find_map(refusal).unwrap()
}

#[test]
fn each_flooding_stream_leaves_room_and_has_its_label_named() {
    let census = SourceCensus::new(4000);
    for (stream, sources) in [("a", 4000), ("b", 2000), ("c", 1000)] {
        let refusal = flood(&census, stream);
        assert_eq!((refusal.sources, refusal.label.as_deref()), (sources, Some("trace")));
    }
    assert!(census.admit([source("quiet", 0), source("a", 0)].iter()).is_ok());
    assert_eq!(census.notes().len(), 3);
}

#[test]
fn places_come_back_from_a_dropped_request_and_from_silent_sources() {
    let census = SourceCensus::new(10);
    drop(census.admit(Vec::from_iter((0..10).map(|id| source("a", id))).iter()).unwrap());
    assert_eq!(flood(&census, "b").sources, 10);

    census.state.lock().counts.start_period(0);
    census.admit([source("b", 0)].iter()).unwrap().keep();
    census.state.lock().counts.start_period(0);
    assert_eq!(flood(&census, "c").sources, 9);
}
