//! An ingester is destroyed while its agent lives.

use super::*;

/// Three nodes and an agent. The agent sends to a node that hands its backlog to no store.
struct Scene {
    survivor: Server,
    doomed: Server,
    _store: Server,
    host: Host,
    agent: Running,
}

impl Scene {
    fn new(flags: &[&str]) -> Self {
        let [survivor, _store] = cluster(["ingeststore", "store"], flags);
        let doomed = holding_node("ingest", &survivor, &[]);
        wait_until_whole(&survivor, 3);
        let host = Host::new();
        host.append("app.log", "");
        Self::configure(&host, &doomed);
        let agent = Running::start(&mut host.command(&["--config", "agent.toml"]));
        Self { survivor, doomed, _store, host, agent }
    }

    fn configure(host: &Host, ingester: &Server) {
        let config =
            format!("ingesters = ['{}']\nfile = ['app.log']\nack-timeout = '1s'", ingester.fast);
        std::fs::write(host.path("agent.toml"), config).unwrap();
    }

    fn write(&self, lines: std::ops::Range<u32>) {
        self.host.append_lines("app.log", &numbered(lines.clone()));
        self.host.wait_for_status(|status| status["spool"]["kept_records"] == lines.end);
    }

    fn turn_to_survivor(&self) {
        Self::configure(&self.host, &self.survivor);
        self.agent.signal(rustix::process::Signal::HUP);
    }

    fn wait_until_stored(&self) -> Value {
        self.host.wait_for_status(|status| status["spool"]["kept_records"] == 0)
    }

    fn forget_doomed(&self) {
        let api = self.doomed.api.to_string();
        wait_until("it is forgotten", || {
            run(self.survivor.command("forget").arg(&api)).status == Some(0)
        });
    }

    fn read_once(&self, cursor: &str) -> Vec<String> {
        let mut reader = self.survivor.reader(&self.host.path(cursor), &["--all", "--once"]);
        run(&mut reader).success().lines()
    }
}

#[test]
fn searches_readers_tails_and_alerts_have_each_line_once() {
    let webhook = Webhook::start();
    let config = Config::new(&webhook.rule("all", "threshold = 1000\nwindow = '10m'"));
    let mut scene = Scene::new(&["--config", &config.path]);
    scene.survivor.wait_until_evaluating();
    let followers = [
        scene.survivor.reader(&scene.host.path("live"), &["--all"]),
        scene.survivor.command("stream"),
    ]
    .map(|mut command| {
        let running = Running::start(command.arg("-v"));
        running.wait_for_log("following");
        running
    });
    scene.write(0..100);
    assert_eq!(scene.read_once("behind"), numbered(0..100));
    scene.write(100..300);
    assert_eq!(scene.read_once("ahead"), numbered(0..300));
    scene.survivor.wait_for_matches("all", 300);

    scene.doomed.process.kill();
    scene.turn_to_survivor();
    assert_eq!(scene.wait_until_stored()["spool"]["resent_records"], 300);
    scene.forget_doomed();
    scene.host.append_lines("app.log", &numbered(300..301));
    scene.survivor.wait_for_complete(&numbered(0..301));
    assert_eq!(scene.read_once("behind"), numbered(100..301));
    assert_eq!(scene.read_once("ahead"), numbered(300..301));
    for follower in &followers {
        eventually(|| compare(&follower.output_lines(), &numbered(0..301)));
    }
    scene.survivor.wait_for_matches("all", 301);
}

#[test]
fn a_reader_that_went_on_when_the_ingester_was_forgotten_still_gets_its_lines() {
    let mut scene = Scene::new(&[]);
    let live = Running::start(&mut scene.survivor.reader(&scene.host.path("live"), &["--all"]));
    assert!(scene.read_once("late").is_empty());
    scene.write(0..300);
    eventually(|| compare(&live.output_lines(), &numbered(0..300)));
    scene.doomed.process.kill();
    scene.forget_doomed();
    assert!(scene.read_once("late").is_empty());

    scene.turn_to_survivor();
    scene.wait_until_stored();
    scene.host.append_lines("app.log", &numbered(300..301));
    scene.survivor.wait_for_complete(&numbered(0..301));
    assert_eq!(scene.read_once("late"), numbered(0..301));
    eventually(|| compare(&live.output_lines(), &numbered(0..301)));
}

#[test]
fn another_ingester_asks_for_the_agent_so_that_nothing_is_resent_needlessly() {
    let mut scene = Scene::new(&[]);
    scene.write(0..300);
    scene.turn_to_survivor();
    let questions = "/_custody";
    wait_until("the agent has asked for longer than its timeout", || {
        let metrics = scene.doomed.request("GET", "/metrics").send().unwrap().text().unwrap();
        let mut counts =
            metrics.lines().filter(|line| line.contains("_count{") && line.contains(questions));
        counts.any(|line| line.rsplit(' ').next().unwrap().parse::<u32>().unwrap() >= 3)
    });
    let status = scene.host.wait_for_status(|_| true);
    assert_eq!([&status["spool"]["kept_records"], &status["spool"]["resent_records"]], [300, 0]);

    scene.doomed.process.stop();
    scene.wait_until_stored();
    scene.survivor.wait_for_complete(&numbered(0..300));
}
