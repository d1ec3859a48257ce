//! The binary, and any one run of it.

use std::path::{Path, PathBuf};
use std::process::{Child, Command, ExitStatus, Stdio};
use std::sync::LazyLock;

use parking_lot::Mutex;
pub use rustix::process::Signal;
use rustix::process::{Pid, kill_process};
use tempfile::NamedTempFile;

use crate::eventually;

static BINARY: LazyLock<PathBuf> =
    LazyLock::new(|| std::env::var_os("MMBRIDGE_BIN").map_or_else(build, |path| std::path::absolute(path).unwrap()));

/// Cargo builds no other package's binary for a test, so whatever lies in `target` may be stale.
fn build() -> PathBuf {
    let test = std::env::current_exe().unwrap();
    let folder = test.ancestors().skip(1).find(|folder| !folder.ends_with("deps")).unwrap();
    let profile = folder.file_name().unwrap().to_str().unwrap();
    let mut cargo = Command::new(env!("CARGO"));
    cargo.args(["build", "--workspace", "--bin", "mmbridge", "--message-format=json-render-diagnostics", "--profile"]);
    cargo.arg(if profile == "debug" { "dev" } else { profile });
    cargo.current_dir(Path::new(env!("CARGO_MANIFEST_DIR")).parent().unwrap());
    // Some build scripts watch these, and would run again.
    for name in std::env::vars_os().filter_map(|(name, _)| name.into_string().ok()) {
        if name.starts_with("CARGO_PKG_") || name.starts_with("CARGO_MANIFEST_") {
            cargo.env_remove(name);
        }
    }
    let output = cargo.output().unwrap();
    assert!(output.status.success(), "cannot build mmbridge:\n{}", String::from_utf8_lossy(&output.stderr));
    let executable = |line| Some(serde_json::from_str::<serde_json::Value>(line).ok()?["executable"].as_str()?.into());
    String::from_utf8_lossy(&output.stdout).lines().rev().find_map(executable).expect("Cargo names the binary")
}

/// The binary with these arguments, and with no proxy that could take its traffic off loopback.
pub fn command(arguments: &[&str]) -> Command {
    let mut command = command_under(&[]);
    command.args(arguments);
    command
}

/// The binary as the last argument of a wrapper, if there is one.
pub(crate) fn command_under(wrapper: &[&str]) -> Command {
    let mut words = wrapper.iter().map(Path::new).chain([BINARY.as_path()]);
    let mut command = Command::new(words.next().unwrap());
    command.args(words).stdin(Stdio::null()).env_remove("MMBRIDGE_PASSWORD");
    // No test needs the machine's authorities, and reading them is much of the time that a start takes.
    command.env("SSL_CERT_FILE", "/dev/null").env_remove("SSL_CERT_DIR");
    for name in ["http_proxy", "https_proxy", "all_proxy"] {
        command.env_remove(name).env_remove(name.to_uppercase());
    }
    command
}

/// Runs the binary to its end.
#[track_caller]
pub fn run(arguments: &[&str]) -> Finished {
    Process::start(&mut command(arguments)).finish()
}

/// What a run came to.
#[derive(Debug)]
pub struct Finished {
    /// How it ended.
    pub status: ExitStatus,
    /// Its standard output.
    pub stdout: String,
    /// Its standard error.
    pub stderr: String,
}

/// A running command. Dropping it kills it, and shows the end of its standard error if the test has failed. A panic
/// inside it, which the bridge may well survive, fails the test.
pub struct Process {
    child: Mutex<Child>,
    stdout: NamedTempFile,
    stderr: NamedTempFile,
}

fn contents(file: &NamedTempFile) -> String {
    String::from_utf8_lossy(&std::fs::read(file.path()).unwrap()).into()
}

impl Process {
    /// Starts the command with its output going to files, so that it never waits for a reader.
    pub fn start(command: &mut Command) -> Self {
        let [stdout, stderr] = [(); 2].map(|()| NamedTempFile::new().unwrap());
        let child = command.stdout(stdout.reopen().unwrap()).stderr(stderr.reopen().unwrap()).spawn().unwrap();
        Self { child: Mutex::new(child), stdout, stderr }
    }

    /// Its standard output so far.
    pub fn stdout(&self) -> String {
        contents(&self.stdout)
    }

    /// Its standard error so far.
    pub fn stderr(&self) -> String {
        contents(&self.stderr)
    }

    /// How it ended, if it has.
    pub fn status(&self) -> Option<ExitStatus> {
        self.child.lock().try_wait().unwrap()
    }

    /// Sends a signal. It must still be running, or its id could be another's by now.
    #[track_caller]
    pub fn signal(&self, signal: Signal) {
        let mut child = self.child.lock();
        assert_eq!(child.try_wait().unwrap(), None, "the process has already ended");
        kill_process(Pid::from_child(&child), signal).unwrap();
    }

    /// Makes every write beyond an offset in any file fail, as on a full disk; or with `None` lets them succeed again.
    #[cfg(target_os = "linux")]
    pub fn limit_file_size(&self, bytes: Option<u64>) {
        use rustix::process::{Resource, Rlimit, getrlimit, prlimit};
        let mut child = self.child.lock();
        assert_eq!(child.try_wait().unwrap(), None, "the process has already ended");
        let maximum = getrlimit(Resource::Fsize).maximum;
        let limit = Rlimit { current: bytes.or(maximum), maximum };
        prlimit(Some(Pid::from_child(&child)), Resource::Fsize, limit).unwrap();
    }

    /// Waits for its end.
    #[track_caller]
    pub fn finish(&self) -> Finished {
        let status = eventually("the process to end", || self.status());
        Finished { status, stdout: self.stdout(), stderr: self.stderr() }
    }
}

impl Drop for Process {
    fn drop(&mut self) {
        let child = self.child.get_mut();
        _ = child.kill();
        _ = child.wait();
        let id = child.id();
        let log = self.stderr();
        if std::thread::panicking() {
            let lines: Vec<_> = log.lines().collect();
            eprintln!("--- the log of process {id} ends:\n{}", lines[lines.len().saturating_sub(40)..].join("\n"));
        } else if let Some(at) = log.find("panicked at") {
            panic!("process {id} {}", log[at..].chars().take(2000).collect::<String>());
        }
    }
}
