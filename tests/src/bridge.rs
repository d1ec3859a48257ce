//! `mmbridge serve` in a folder of its own.

use std::path::PathBuf;
use std::process::{Command, ExitStatus};
use std::sync::Arc;

use parking_lot::Mutex;
use serde_json::Value;
use tempfile::TempDir;
use toml::Table;

use crate::capture::Capture;
use crate::process::command_under;
use crate::{Client, Finished, Process, Schema, Signal, command, eventually};

/// The password of every test bridge's admin listener.
pub const ADMIN_PASSWORD: &str = "admin-secret";

/// The setting that keeps a bridge on SQLite, whichever store the other tests run on.
pub const ON_SQLITE: &str = "store.url = 'sqlite://data/mmbridge.db'\n";

/// Lays `top` over `base`, table by table. What is under the key `"*"` goes over every table beside it.
fn merge(base: &mut Table, mut top: Table) {
    if let Some(toml::Value::Table(each)) = top.remove("*") {
        for table in base.iter_mut().filter_map(|(_, value)| value.as_table_mut()) {
            merge(table, each.clone());
        }
    }
    for (key, value) in top {
        match (base.get_mut(&key), value) {
            (Some(toml::Value::Table(old)), toml::Value::Table(new)) => merge(old, new),
            (_, value) => _ = base.insert(key, value),
        }
    }
}

/// A bridge on free loopback ports, which change at each restart. Dropping it kills it.
pub struct Bridge {
    /// Every run so far, the current one last.
    runs: Mutex<Vec<Arc<Process>>>,
    /// Those of the server, the admin listener and the SMPP listener. The last is empty if there is none.
    addresses: Mutex<[String; 3]>,
    config: Mutex<Table>,
    capture: Arc<Capture>,
    folder: TempDir,
    /// Its store, if the tests run on PostgreSQL.
    schema: Option<Arc<Schema>>,
}

impl Bridge {
    /// Starts a bridge from TOML that need not name listeners, store or log.
    #[track_caller]
    pub fn start(config: &str) -> Self {
        let bridge = Self::prepare(config);
        bridge.launch();
        bridge
    }

    /// Makes the folder and the configuration, and leaves the start to [`Self::launch`].
    pub fn prepare(config: &str) -> Self {
        let bridge = Self::blank(std::env::var("MMBRIDGE_POSTGRES").ok().map(|url| Arc::new(Schema::create(&url))));
        let store = bridge.schema.as_ref().map_or(ON_SQLITE.into(), |schema| schema.setting());
        bridge.configure(&format!(
            "server.listen = '127.0.0.1:0'
            admin = {{ listen = '127.0.0.1:0', password = '{ADMIN_PASSWORD}' }}
            {store}
            log.format = 'json'"
        ));
        bridge.configure(config);
        bridge
    }

    fn blank(schema: Option<Arc<Schema>>) -> Self {
        Self {
            runs: Mutex::default(),
            addresses: Mutex::default(),
            config: Mutex::default(),
            capture: Arc::new(Capture::new()),
            folder: TempDir::new().unwrap(),
            schema,
        }
    }

    /// Another bridge with the same configuration, not yet launched. On PostgreSQL it is a node of the same cluster.
    pub fn twin(&self) -> Self {
        let twin = Self::blank(self.schema.clone());
        twin.edit(|config| config.clone_from(&self.config.lock()));
        twin
    }

    /// Its store, for a test that needs PostgreSQL.
    #[track_caller]
    pub fn schema(&self) -> &Schema {
        self.schema.as_ref().expect("MMBRIDGE_POSTGRES holds the URL that `.ci/postgres start DIR` prints")
    }

    /// A path in its folder.
    pub fn path(&self, name: &str) -> PathBuf {
        self.folder.path().join(name)
    }

    /// Rewrites the file with these keys changed. Tables are merged, and `accounts.'*'.ack` sets a key of them all.
    pub fn configure(&self, changes: &str) {
        self.edit(|config| merge(config, changes.parse().unwrap_or_else(|error| panic!("{error}"))));
    }

    /// Rewrites the file after any change to its tables.
    pub fn edit(&self, change: impl FnOnce(&mut Table)) {
        let mut config = self.config.lock();
        change(&mut config);
        std::fs::write(self.config_file(), config.to_string()).unwrap();
    }

    /// The text that the configuration has under these nested keys.
    #[track_caller]
    pub fn setting(&self, keys: &[&str]) -> String {
        let config = self.config.lock();
        keys[1..].iter().fold(&config[keys[0]], |table, key| &table[key]).as_str().unwrap().into()
    }

    /// The configuration's path.
    pub fn config_file(&self) -> PathBuf {
        self.folder.path().join("mmbridge.toml")
    }

    /// Writes a file beside the configuration.
    pub fn write(&self, name: &str, contents: impl AsRef<[u8]>) {
        std::fs::write(self.folder.path().join(name), contents).unwrap();
    }

    /// Runs another command of the binary in the folder, where the configuration is `mmbridge.toml`.
    #[track_caller]
    pub fn run(&self, arguments: &[&str]) -> Finished {
        Process::start(command(arguments).current_dir(self.folder.path())).finish()
    }

    /// Starts the process, on the store of any earlier one, and waits until it listens.
    #[track_caller]
    pub fn launch(&self) {
        self.launch_with(&[]);
    }

    /// Like [`Self::launch`], with environment variables.
    #[track_caller]
    pub fn launch_with(&self, variables: &[(&str, &str)]) {
        self.serve(command(&[]).envs(variables.iter().copied()));
    }

    /// Like [`Self::launch`], by way of a program that ends by executing its last arguments.
    #[track_caller]
    pub fn launch_under(&self, wrapper: &[&str]) {
        self.serve(&mut command_under(wrapper));
    }

    /// Like [`Self::launch`], for a bridge that dies if its data passes so many MiB.
    #[track_caller]
    pub fn launch_with_memory(&self, mebibytes: usize) {
        // Each thread's stack counts, so their number must not depend on the machine.
        let script = format!("ulimit -d {} && TOKIO_WORKER_THREADS=2 exec \"$@\"", mebibytes * 1024);
        self.launch_under(&["sh", "-c", &script, "sh"]);
    }

    #[track_caller]
    fn serve(&self, binary: &mut Command) {
        let process = Arc::new(Process::start(binary.args(["serve", "-c"]).arg(self.config_file())));
        self.runs.lock().push(process.clone());
        *self.addresses.lock() = eventually("the bridge to listen", || {
            assert_eq!(process.status(), None, "the bridge has ended");
            let log = process.stderr();
            let line = log.split_inclusive('\n').find(|line| line.contains("listening") && line.ends_with('\n'))?;
            // This reads a line of either log format.
            Some(["server", "admin", "smpp"].map(|name| {
                let after = line.split_once(name).unwrap_or_default().1.trim_start_matches(['"', ':', '=']);
                after.split(['"', ' ', '\n']).next().unwrap().into()
            }))
        });
    }

    /// Its current run.
    pub fn process(&self) -> Arc<Process> {
        self.runs.lock().last().expect("the bridge has been launched").clone()
    }

    /// Sends a signal, and does not wait.
    #[track_caller]
    pub fn signal(&self, signal: Signal) {
        self.process().signal(signal);
    }

    /// Sends SIGHUP, and says whether the file was applied.
    #[track_caller]
    pub fn try_reload(&self) -> bool {
        let verdicts = || -> Vec<_> {
            let log = self.log();
            log.lines().filter(|line| line.contains("reloaded")).map(|line| !line.contains("not reloaded")).collect()
        };
        let earlier = verdicts().len();
        self.signal(Signal::HUP);
        eventually("the reload", || verdicts().get(earlier).copied())
    }

    /// Applies changes while it runs.
    #[track_caller]
    pub fn reload(&self, changes: &str) {
        self.configure(changes);
        assert!(self.try_reload());
    }

    /// Waits for the process to end.
    #[track_caller]
    pub fn wait_for_exit(&self) -> ExitStatus {
        self.process().finish().status
    }

    /// `kill -9`.
    #[track_caller]
    pub fn kill(&self) {
        self.signal(Signal::KILL);
        self.wait_for_exit();
    }

    /// SIGTERM, which must lead to a clean exit. The log is then complete.
    #[track_caller]
    pub fn stop(&self) {
        self.signal(Signal::TERM);
        assert_eq!(self.wait_for_exit().code(), Some(0));
    }

    /// `kill -9`, and a new process on the same store.
    #[track_caller]
    pub fn crash_and_restart(&self) {
        self.kill();
        self.launch();
    }

    /// The server's address and port.
    pub fn address(&self) -> String {
        self.addresses.lock()[0].clone()
    }

    /// The SMPP listener's address and port.
    pub fn smpp_address(&self) -> String {
        self.addresses.lock()[2].clone()
    }

    fn scheme(&self, listener: &str) -> &'static str {
        if self.config.lock().get(listener).is_some_and(|own| own.get("tls").is_some()) { "https" } else { "http" }
    }

    /// The URL of a path on the server.
    pub fn url(&self, path: &str) -> String {
        format!("{}://{}{path}", self.scheme("server"), self.address())
    }

    /// A caller of a path on the server, as yet without credentials.
    pub fn client(&self, path: &str) -> Client {
        Client::new(self.url(path)).capturing(self.capture.clone())
    }

    /// The operator, calling a path on the admin listener.
    pub fn admin(&self, path: &str) -> Client {
        let scheme = self.scheme("admin");
        Client::new(format!("{scheme}://{}{path}", self.addresses.lock()[1])).login("admin", ADMIN_PASSWORD)
    }

    /// The sum of a metric over the series that have all these labels.
    #[track_caller]
    pub fn metric(&self, name: &str, labels: &[(&str, &str)]) -> f64 {
        let answer = self.admin("/metrics").get();
        assert_eq!(answer.status, 200);
        let value = |line: &str| {
            let (series, value) = line.rsplit_once(' ')?;
            let has_labels = labels.iter().all(|(label, value)| series.contains(&format!("{label}=\"{value}\"")));
            (series.split('{').next() == Some(name) && has_labels).then(|| value.parse::<f64>().unwrap())
        };
        answer.raw().lines().filter_map(value).sum()
    }

    /// Waits until a metric has reached a value.
    #[track_caller]
    pub fn wait_for_metric(&self, name: &str, labels: &[(&str, &str)], least: u32) {
        let what = format!("{name} {labels:?} to reach {least}");
        eventually(&what, || (self.metric(name, labels) >= least.into()).then_some(()));
    }

    /// What all its runs have logged so far.
    pub fn log(&self) -> String {
        self.runs.lock().iter().map(|run| run.stderr()).collect()
    }

    /// Waits for a line of the JSON log that holds all these words.
    #[track_caller]
    pub fn wait_for_log(&self, words: &[&str]) -> Value {
        eventually(&format!("a log line with {words:?}"), || {
            let log = self.log();
            let mut lines = log.lines().filter(|line| words.iter().all(|word| line.contains(word)));
            lines.find_map(|line| serde_json::from_str(line).ok())
        })
    }
}
