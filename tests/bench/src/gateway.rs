//! The programs that are measured, each in a folder of its own.

use std::fs::File;
use std::path::{Path, PathBuf};
use std::process::{Child, Command, Stdio};
use std::time::{Duration, Instant};

use anyhow::{Context, ensure};
use tempfile::TempDir;

use crate::http;
use crate::requests::operator;
use crate::sink::Sink;

fn repository() -> PathBuf {
    Path::new(env!("CARGO_MANIFEST_DIR")).join("../..")
}

/// The binary beside this one, or the one that `MMBRIDGE_BIN` names.
fn binary() -> anyhow::Result<PathBuf> {
    Ok(std::env::var_os("MMBRIDGE_BIN").map_or(std::env::current_exe()?.with_file_name("mmbridge"), PathBuf::from))
}

pub fn build() -> anyhow::Result<()> {
    if std::env::var_os("MMBRIDGE_BIN").is_none() {
        ensure!(!cfg!(debug_assertions), "run it with --release");
        let mut cargo = Command::new(std::env::var_os("CARGO").unwrap_or_else(|| "cargo".into()));
        // Cargo's own variables for this package would make the dependencies' build scripts run again.
        for (name, _) in
            std::env::vars().filter(|(name, _)| name.starts_with("CARGO_PKG") || name.starts_with("CARGO_MANIFEST"))
        {
            cargo.env_remove(name);
        }
        ensure!(
            cargo.args(["build", "--release", "-p", "mmbridge"]).current_dir(repository()).status()?.success(),
            "the build failed"
        );
    }
    Ok(())
}

/// In the build's folder, since the system's temporary one may be in memory, where a sync costs nothing.
pub fn scratch() -> anyhow::Result<TempDir> {
    Ok(tempfile::Builder::new().prefix("bench-").tempdir_in(std::env::current_exe()?.parent().context("no folder")?)?)
}

fn free_port() -> anyhow::Result<u16> {
    Ok(std::net::TcpListener::bind("127.0.0.1:0")?.local_addr()?.port())
}

async fn wait_for_port(port: u16) -> anyhow::Result<()> {
    let started = Instant::now();
    while std::net::TcpStream::connect(("127.0.0.1", port)).is_err() {
        ensure!(started.elapsed() < Duration::from_secs(60), "nothing listens on port {port}");
        tokio::time::sleep(Duration::from_millis(2)).await;
    }
    Ok(())
}

pub struct Gateway {
    pub port: u16,
    pub admin: u16,
    pub smpp: u16,
    processes: Vec<Child>,
    pub folder: TempDir,
}

impl Drop for Gateway {
    fn drop(&mut self) {
        self.kill();
    }
}

impl Gateway {
    fn new() -> anyhow::Result<Self> {
        Ok(Self {
            port: free_port()?,
            admin: free_port()?,
            smpp: free_port()?,
            processes: Vec::new(),
            folder: scratch()?,
        })
    }

    pub fn write(&self, name: &str, text: &str) -> anyhow::Result<PathBuf> {
        let path = self.folder.path().join(name);
        Ok(std::fs::write(&path, text).map(|()| path)?)
    }

    async fn start(&mut self, command: &mut Command, port: u16) -> anyhow::Result<()> {
        let log = File::options().create(true).append(true).open(self.folder.path().join("log"))?;
        let child = command.current_dir(self.folder.path()).stdout(Stdio::null()).stderr(log).spawn();
        self.processes.push(child.with_context(|| format!("cannot start {:?}: install it", command.get_program()))?);
        wait_for_port(port)
            .await
            .with_context(|| std::fs::read_to_string(self.folder.path().join("log")).unwrap_or_default())
    }

    pub fn kill(&mut self) {
        for mut child in self.processes.drain(..) {
            _ = child.kill().and_then(|()| child.wait());
        }
    }

    /// Lets it finish its work, so that none is left for its next start.
    pub fn stop(&mut self) -> anyhow::Result<()> {
        for mut child in self.processes.drain(..) {
            Command::new("sh").args(["-c", &format!("kill {}", child.id())]).status()?;
            ensure!(child.wait()?.success(), "it did not stop cleanly");
        }
        Ok(())
    }

    /// One process that parses nothing and stores nothing.
    pub async fn nginx(sink: &Sink) -> anyhow::Result<Self> {
        let mut own = Self::new()?;
        let paths = ["client_body", "proxy", "fastcgi", "uwsgi", "scgi"]
            .map(|kind| format!("{kind}_temp_path {kind};"))
            .concat();
        let config = format!(
            "daemon off; master_process off; pid nginx.pid; error_log stderr; events {{}}
             http {{ access_log off; keepalive_requests 100000000; client_body_buffer_size 1m; {paths}
               upstream sink {{ server 127.0.0.1:{}; keepalive 64; keepalive_requests 100000000; }}
               server {{ listen 127.0.0.1:{};
                 location / {{ proxy_pass http://sink; proxy_http_version 1.1; proxy_set_header Connection \"\"; }} }} }}",
            sink.port, own.port
        );
        let config = own.write("nginx.conf", &config)?;
        let port = own.port;
        let mut command = Command::new("/usr/sbin/nginx");
        command.args(["-e", "stderr", "-p"]).arg(own.folder.path()).arg("-c").arg(config);
        own.start(&mut command, port).await.map(|()| own)
    }

    /// With no store, and only warnings in its log. It reaches the sink by SMPP or by HTTP.
    pub async fn kannel(sink: &Sink, by_smpp: bool) -> anyhow::Result<Self> {
        let mut own = Self::new()?;
        let boxes = free_port()?;
        let link = if by_smpp {
            format!(
                "smsc = smpp\nhost = 127.0.0.1\nport = {}\ntransceiver-mode = true\nsystem-type = \"\"",
                sink.smpp_port
            )
        } else {
            format!(
                "smsc = http\nsystem-type = kannel\nport = {}\nconnect-allow-ip = 127.0.0.1\nsend-url = \"{}\"",
                free_port()?,
                sink.url("kannel")
            )
        };
        let config = format!(
            "group = core\nadmin-port = {}\nadmin-interface = 127.0.0.1\nadmin-password = secret\nsmsbox-port = {boxes}\n\
             smsbox-interface = 127.0.0.1\nlog-level = 3\n\n\
             group = smsc\n{link}\nsmsc-username = net\nsmsc-password = secret\nmax-pending-submits = 32\n\n\
             group = smsbox\nbearerbox-host = 127.0.0.1\nsendsms-port = {}\nsendsms-interface = 127.0.0.1\nlog-level = 3\n\n\
             group = sendsms-user\nusername = app\npassword = secret\n",
            own.admin, own.port
        );
        let config = own.write("kannel.conf", &config)?;
        for (program, port) in [("/usr/sbin/bearerbox", boxes), ("/usr/sbin/smsbox", own.port)] {
            own.start(Command::new(program).args(["-v", "3"]).arg(&config), port).await?;
            tokio::time::sleep(Duration::from_millis(500)).await;
        }
        Ok(own)
    }

    /// A bridge with its defaults but for `more`, not yet started. The carrier `net` is at the sink's `path`, which starts
    /// with its protocol.
    pub fn bridge(sink: &Sink, path: &str, more: &str) -> anyhow::Result<Self> {
        let own = Self::new()?;
        own.configure(sink, path, more).map(|()| own)
    }

    pub fn configure(&self, sink: &Sink, path: &str, more: &str) -> anyhow::Result<()> {
        let protocol = path.split('-').next().unwrap_or(path);
        let config = format!(
            "server.listen = '127.0.0.1:{}'\nadmin.listen = '127.0.0.1:{}'\nsmpp.listen = '127.0.0.1:{}'
             accounts.app.password = 'secret'\naccounts.other.password = 'secret'
             accounts.app.callback = {{ protocol = 'parlayx', url = '{}' }}
             carriers.net.protocol = '{protocol}'\ncarriers.net.url = '{}'
             carriers.net.username = 'bridge'\ncarriers.net.password = 'secret'
             carriers.net.inbound = {{ username = 'net', password = 'secret' }}
             {more}\n[[routes]]\nwhen.to = ['+44']\nvia = ['net']\n",
            self.port,
            self.admin,
            self.smpp,
            sink.url("callback"),
            sink.url(path),
        );
        self.write("mmbridge.toml", &config).map(drop)
    }

    pub async fn serve(&mut self) -> anyhow::Result<()> {
        self.start(Command::new(binary()?).arg("serve"), self.admin).await?;
        http::once(self.admin, &operator("GET", "/readyz")).await.map(drop)
    }

    pub async fn set_paused(&self, is_paused: bool) -> anyhow::Result<()> {
        let request = operator("POST", if is_paused { "/carriers/net/pause" } else { "/carriers/net/resume" });
        let answer = http::Connection::open(self.admin).await?.ask(&request).await?.to_vec();
        ensure!(answer.starts_with(b"HTTP/1.1 303"), "the carrier was not paused or resumed");
        Ok(())
    }

    fn sum(&self, file: &str, read: impl Fn(&str) -> Option<f64>) -> anyhow::Result<f64> {
        let each = self
            .processes
            .iter()
            .map(|child| read(&std::fs::read_to_string(format!("/proc/{}/{file}", child.id())).ok()?));
        each.sum::<Option<f64>>().context("a process has ended")
    }

    /// `VmRSS` is the resident memory now, and `VmHWM` its peak.
    pub fn megabytes(&self, field: &str) -> anyhow::Result<f64> {
        self.sum("status", |status| {
            Some(status.split_once(field)?.1.split_whitespace().nth(1)?.parse::<f64>().ok()? / 1024.0)
        })
    }

    pub fn cpu_seconds(&self) -> anyhow::Result<f64> {
        let ticks = |stat: &str| {
            stat.rsplit_once(')')?.1.split_whitespace().skip(11).take(2).map(|n| n.parse::<f64>().ok()).sum()
        };
        Ok(self.sum("stat", ticks)? / 100.0)
    }
}

/// A cluster of its own, with PostgreSQL's default durability.
pub struct Postgres {
    pub url: String,
    folder: TempDir,
}

impl Postgres {
    pub fn start() -> anyhow::Result<Self> {
        let folder = tempfile::tempdir_in("/var/tmp")?;
        let output = Command::new(repository().join(".ci/postgres"))
            .arg("start")
            .arg(folder.path())
            .stderr(Stdio::inherit())
            .output()?;
        ensure!(output.status.success(), "cannot start PostgreSQL: install it");
        Ok(Self { url: String::from_utf8(output.stdout)?.trim().into(), folder })
    }
}

impl Drop for Postgres {
    fn drop(&mut self) {
        _ = Command::new(repository().join(".ci/postgres")).arg("stop").arg(self.folder.path()).output();
    }
}
