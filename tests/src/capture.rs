//! Saves what the bridge writes, if `MMBRIDGE_CAPTURE` names a folder.

use std::path::PathBuf;
use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};

/// The most files for one bridge's answers or one mock's requests, so that a load test does not fill the disk.
const MOST_FILES: usize = 150;

static FILES: AtomicUsize = AtomicUsize::new(0);

pub(crate) struct Capture {
    folder: Option<PathBuf>,
    test: String,
    saved: AtomicUsize,
}

impl Capture {
    /// Names its files after the test that calls this.
    pub fn new() -> Self {
        let folder = std::env::var_os("MMBRIDGE_CAPTURE").filter(|name| !name.is_empty()).map(PathBuf::from);
        if let Some(folder) = &folder {
            std::fs::create_dir_all(folder).unwrap();
        }
        let test = std::thread::current().name().unwrap_or("test").replace("::", ".");
        Self { folder, test, saved: AtomicUsize::new(0) }
    }

    pub fn stop(&self) {
        self.saved.store(MOST_FILES, Relaxed);
    }

    pub fn save(&self, content_type: &str, body: &[u8]) {
        let is_soap = content_type.contains("xml") || content_type.starts_with("multipart/");
        if let Some(folder) = self.folder.as_ref().filter(|_| is_soap && self.saved.fetch_add(1, Relaxed) < MOST_FILES)
        {
            let name = format!("{}-{}-{}.mime", self.test, std::process::id(), FILES.fetch_add(1, Relaxed));
            let entity = [format!("Content-Type: {content_type}\r\n\r\n").as_bytes(), body].concat();
            std::fs::write(folder.join(name), entity).unwrap();
        }
    }
}
