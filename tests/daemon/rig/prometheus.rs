//! A real Prometheus that scrapes one sidecar.

use std::collections::BTreeMap;
use std::fs::{self, File};
use std::io::{self, Read, Write};
use std::net::{Ipv4Addr, SocketAddr, TcpStream};
use std::process::Command;

use percent_encoding::{NON_ALPHANUMERIC, utf8_percent_encode};
use serde_json::Value;
use tempfile::TempDir;

use super::{PATIENCE, Process, free_port, wait_for};

pub struct Prometheus {
    address: SocketAddr,
    process: Process,
    folder: TempDir,
}

#[derive(Debug)]
pub struct Sample {
    pub labels: BTreeMap<String, String>,
    pub value: f64,
}

impl Prometheus {
    /// Returns once it has scraped `target` for the first time.
    pub fn scraping(job: &str, target: SocketAddr) -> Self {
        let folder = tempfile::tempdir().unwrap();
        let address = SocketAddr::from((Ipv4Addr::LOCALHOST, free_port()));
        let config = format!(
            "scrape_configs:
               - job_name: {job}
                 scrape_interval: 500ms
                 static_configs: [{{targets: ['{target}']}}]"
        );
        fs::write(folder.path().join("prometheus.yml"), config).unwrap();
        let process = Process::spawn(
            Command::new("prometheus")
                .args(["--config.file=prometheus.yml", "--storage.tsdb.path=data"])
                .arg(format!("--web.listen-address={address}"))
                .current_dir(&folder)
                .stderr(File::create(folder.path().join("log")).unwrap()),
        );
        let mut prometheus = Self { address, process, folder };
        wait_for("the first scrape", || {
            let log = prometheus.folder.path().join("log");
            assert_eq!(prometheus.process.exited(), None, "{}", fs::read_to_string(log).unwrap());
            prometheus.query("up == 1").is_ok_and(|samples| !samples.is_empty())
        });
        prometheus
    }

    /// The present value of each series, or why the query was refused.
    pub fn query(&self, query: &str) -> Result<Vec<Sample>, String> {
        let query = utf8_percent_encode(query, NON_ALPHANUMERIC);
        let body = self.get(&format!("/api/v1/query?query={query}")).map_err(|e| e.to_string())?;
        let answer: Value = serde_json::from_str(&body).map_err(|_| body.clone())?;
        let series = answer["data"]["result"].as_array().ok_or(body)?;
        let sample = |series: &Value| Sample {
            labels: serde_json::from_value(series["metric"].clone()).unwrap(),
            value: series["value"][1].as_str().unwrap().parse().unwrap(),
        };
        Ok(series.iter().map(sample).collect())
    }

    /// HTTP/1.0, so that a long body does not come in chunks.
    fn get(&self, path: &str) -> io::Result<String> {
        let mut stream = TcpStream::connect(self.address)?;
        stream.set_read_timeout(Some(PATIENCE))?;
        stream.write_all(format!("GET {path} HTTP/1.0\r\n\r\n").as_bytes())?;
        let mut response = String::new();
        stream.read_to_string(&mut response)?;
        let (_, body) = response.split_once("\r\n\r\n").ok_or(io::ErrorKind::UnexpectedEof)?;
        Ok(body.to_owned())
    }
}
