//! A real browser, for the status page.

use std::fs::{self, File};
use std::process::{Command, Stdio};

use super::{PATIENCE, Process, Proxy, wait_up_to};

/// The page's DOM after its script has run.
pub fn render(proxy: &Proxy) -> String {
    let folder = tempfile::tempdir().unwrap();
    let dom = folder.path().join("dom");
    let mut browser = Process::spawn(
        Command::new("chromium")
            .args(["--headless", "--no-sandbox", "--disable-gpu", "--disable-dev-shm-usage"])
            .args(["--no-proxy-server", "--disable-background-networking"])
            .arg("--host-resolver-rules=MAP * ~NOTFOUND, EXCLUDE 127.0.0.1")
            .arg(format!("--user-data-dir={}", folder.path().display()))
            .args(["--virtual-time-budget=4000", "--dump-dom", &format!("http://{}/", proxy.admin)])
            .stdout(File::create(&dom).unwrap())
            .stderr(Stdio::null()),
    );
    wait_up_to(4 * PATIENCE, "the browser", || browser.exited().is_some());
    fs::read_to_string(dom).unwrap()
}
