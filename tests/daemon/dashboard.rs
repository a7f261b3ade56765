//! The Grafana dashboard's queries, put to a real Prometheus that scrapes a sidecar.
//!
//! Every query in the file is checked, so a new panel needs no test of its own. If its series
//! appear only with some setting or traffic, add that in `Scraped::after_some_traffic`.

use std::collections::BTreeSet;

use serde_json::Value;

use crate::rig::{Fleet, Memcached, Prometheus, Sample, pool, wait_for};

const JOB: &str = "sidecars";
/// The default pool's series lack this label.
const POOL: &str = "pool";
/// What every selector starts with, so that each panel follows the variables.
const FILTER: &str = r#"job="$job",instance=~"$instance""#;

fn dashboard() -> Value {
    serde_json::from_str(include_str!("../../deploy/grafana/memquorum.json")).unwrap()
}

fn list(value: &Value) -> &[Value] {
    value.as_array().map_or(&[], Vec::as_slice)
}

fn text(value: &Value) -> &str {
    value.as_str().unwrap_or_default()
}

/// The rows, and the panels that are below or folded into them.
fn panels(dashboard: &Value) -> Vec<&Value> {
    let outer = list(&dashboard["panels"]);
    outer.iter().chain(outer.iter().flat_map(|row| list(&row["panels"]))).collect()
}

/// Each piece of `text` that lies between `open` and `close`.
fn between<'a>(text: &'a str, open: &'a str, close: &'a str) -> impl Iterator<Item = &'a str> {
    text.split(open).skip(1).filter_map(move |rest| Some(rest.split_once(close)?.0))
}

/// The name and the matchers of each `name{matchers}` in a query.
fn selectors(query: &str) -> impl Iterator<Item = (&str, &str)> {
    query.split('}').filter_map(|piece| {
        let (before, matchers) = piece.split_once('{')?;
        Some((before.rsplit([' ', '(']).next()?, matchers))
    })
}

fn ensure(holds: bool, otherwise: String) -> Result<(), String> {
    if holds { Ok(()) } else { Err(otherwise) }
}

struct Scraped {
    prometheus: Prometheus,
    fleet: Fleet<1>,
    _others: [Memcached; 2],
}

impl Scraped {
    /// After a take-over: one set, three hits and a miss. Then one node of three evicts, and
    /// another dies.
    fn after_some_traffic() -> Self {
        let old = Memcached::new("old");
        let pooled = Memcached::new("pooled");
        let settings = format!("health.interval = '100ms'\n{}", pool("p", "p:", [&pooled], ""));
        let mut fleet = Fleet::<1>::start(&[old.address], &settings);
        fleet.take_over("complete");
        let Fleet { sidecars: [proxy], nodes, .. } = &mut fleet;
        // A rate counts only what happens after the first scrape.
        let prometheus = Prometheus::scraping(JOB, proxy.admin);
        let mut client = proxy.client();
        client.set("k", "v");
        for key in ["k", "k", "k", "missing"] {
            client.get(key);
        }
        let (mut node, filler) = (nodes[0].client(), "v".repeat(400_000));
        assert_eq!(node.ask("cache_memlimit 16"), "OK");
        (0..60).for_each(|number| drop(node.store("set", &format!("filler{number}"), &filler, 0)));
        proxy.expect_warning("evicts unexpired items");
        proxy.allow("node is down");
        nodes[2].kill();
        wait_for("a scrape that shows all of that", || {
            !prometheus.query(r#"memquorum_node_state{state="down"} == 1"#).unwrap().is_empty()
        });
        Self { prometheus, fleet, _others: [old, pooled] }
    }

    /// Fills in the variables as Grafana would. It is an error if no series has a number.
    fn samples(&self, query: &str) -> Result<Vec<Sample>, String> {
        let query = query
            .replace("$job", JOB)
            .replace("$instance", &self.fleet.sidecars[0].admin.to_string())
            .replace("$__rate_interval", "5m");
        let samples = self.prometheus.query(&query)?;
        ensure(samples.iter().any(|s| s.value.is_finite()), format!("no data for {query}"))?;
        Ok(samples)
    }

    /// A query can return data in spite of a misspelt name: in `by (…)`, in a legend, or on one
    /// side of `or` or `|`. So each name is also looked up alone.
    fn check(&self, query: &str, legend: &str) -> Result<(), String> {
        let samples = self.samples(query)?;
        for label in between(legend, "{{", "}}") {
            let is_kept = label == POOL && query.contains(POOL)
                || samples.iter().all(|sample| sample.labels.contains_key(label));
            ensure(is_kept, format!("the result has no label {label} for the legend"))?;
        }

        let named = selectors(query).filter(|(name, _)| name.starts_with("memquorum_")).count();
        ensure(named == query.matches("memquorum_").count(), format!("a metric lacks {FILTER}"))?;
        let mut labels = BTreeSet::new();
        for (name, matchers) in selectors(query) {
            ensure(matchers.starts_with(FILTER), format!("{name} lacks {FILTER}"))?;
            for matcher in matchers.split(',') {
                let (label, values) = matcher.split_once('"').unwrap();
                let label = label.trim_matches([' ', '=', '!', '~']);
                for value in values.trim_end_matches('"').split('|') {
                    let found = self.samples(&format!(r#"{name}{{{label}=~"{value}"}}"#))?;
                    labels.extend(found.into_iter().flat_map(|sample| sample.labels.into_keys()));
                }
            }
        }
        let groups = ["by (", "without (", "on ("].map(|open| between(query, open, ")"));
        for label in groups.into_iter().flatten().flat_map(|group| group.split(',')) {
            let is_known = labels.contains(label.trim()) || label.trim() == POOL;
            ensure(is_known, format!("no series has the label {label}"))?;
        }
        Ok(())
    }

    /// What a variable's `label_values(SELECTOR, LABEL)` offers.
    fn choices(&self, variable: &Value) -> Vec<String> {
        let arguments = between(text(&variable["query"]), "label_values(", ")").next().unwrap();
        let (selector, label) = arguments.rsplit_once(", ").unwrap();
        let samples = self.samples(selector).unwrap();
        samples.into_iter().filter_map(|mut sample| sample.labels.remove(label)).collect()
    }
}

/// One test, since Prometheus takes five seconds to begin scraping.
#[test]
fn every_query_shows_what_the_sidecar_did() {
    let (dashboard, scraped) = (dashboard(), Scraped::after_some_traffic());
    variables_offer_the_sidecar(&dashboard, &scraped);
    for panel in panels(&dashboard) {
        for target in list(&panel["targets"]) {
            let outcome = scraped.check(text(&target["expr"]), text(&target["legendFormat"]));
            assert_eq!(outcome, Ok(()), "in the panel {}", panel["title"]);
        }
    }
    known_values_are_shown(&dashboard, &scraped);
    mistakes_are_caught(&scraped);
}

fn variables_offer_the_sidecar(dashboard: &Value, scraped: &Scraped) {
    let variables = list(&dashboard["templating"]["list"]);
    let names = Vec::from_iter(variables.iter().map(|variable| text(&variable["name"])));
    assert_eq!(names, ["datasource", "job", "instance"]);
    assert_eq!(scraped.choices(&variables[1]), [JOB]);
    assert_eq!(scraped.choices(&variables[2]), [scraped.fleet.sidecars[0].admin.to_string()]);
}

fn known_values_are_shown(dashboard: &Value, scraped: &Scraped) {
    let shown = |title: &str| {
        let is_it = |panel: &&Value| panel["title"] == title && panel["type"] != "row";
        let panel = panels(dashboard).into_iter().find(is_it).expect(title);
        scraped.samples(text(&panel["targets"][0]["expr"])).unwrap()
    };
    for (title, expected) in [
        ("Ready", 1.0),
        ("Not ready", 0.0),
        ("Not scraped", 0.0),
        ("Nodes down", 1.0),
        ("Rings", 1.0),
        ("Hit rate", 0.75),
        ("Error rate", 0.0),
    ] {
        let samples = shown(title);
        let is_right = matches!(&samples[..], [one] if (one.value - expected).abs() < 1e-6);
        assert!(is_right, "{title} shows {samples:?}, not {expected}");
    }
    let above_zero = |title, label| -> BTreeSet<String> {
        let samples = shown(title).into_iter().filter(|sample| sample.value > 0.0);
        samples.filter_map(|mut sample| sample.labels.remove(label)).collect()
    };
    assert_eq!(Vec::from_iter(above_zero("Requests", "command")), ["get", "set"]);
    assert_eq!(Vec::from_iter(above_zero("p99 by command", "command")), ["get", "set"]);
    assert_eq!(Vec::from_iter(above_zero("Nodes that are not up", "node")), ["n2"]);
    assert_eq!(Vec::from_iter(above_zero("Sidecars by state", "state")), ["complete"]);
}

fn mistakes_are_caught(scraped: &Scraped) {
    let sound = format!(
        r#"sum by (node) (memquorum_node_state{{{FILTER},state=~"up|down"}}) or vector(0) > 0"#
    );
    assert_eq!(scraped.check(&sound, "{{node}}"), Ok(()));
    assert!(scraped.check(&sound, "{{nod}}").is_err());
    for (right, wrong) in [
        ("sum", "summ"),
        ("node_state", "node_stat"),
        ("by (node)", "by (nod)"),
        ("state=~", "stat=~"),
        ("state=~", "stat!~"),
        ("down", "dwon"),
        (FILTER, r#"job="$job""#),
        ("vector(0)", "memquorum_redy"),
    ] {
        assert!(scraped.check(&sound.replace(right, wrong), "").is_err(), "{wrong} was let pass");
    }
}

#[test]
fn panels_have_their_own_ids_and_places_and_use_the_chosen_data_source() {
    let dashboard = dashboard();
    let (mut ids, mut cells) = (BTreeSet::new(), BTreeSet::new());
    for panel in panels(&dashboard) {
        let title = &panel["title"];
        assert!(ids.insert(panel["id"].as_u64().unwrap()), "{title} repeats an id");
        let [x, y, w, h] = ["x", "y", "w", "h"].map(|key| panel["gridPos"][key].as_u64().unwrap());
        assert!(x + w <= 24, "{title} is off the grid");
        for cell in (x..x + w).flat_map(|x| (y..y + h).map(move |y| (x, y))) {
            assert!(cells.insert(cell), "{title} overlaps another panel");
        }
        if panel["type"] != "row" {
            assert_eq!(panel["datasource"]["uid"], "${datasource}", "{title}");
            let targets = list(&panel["targets"]);
            let names = BTreeSet::from_iter(targets.iter().map(|target| text(&target["refId"])));
            assert!(!names.is_empty() && names.len() == targets.len(), "the refIds of {title}");
        }
    }
}
