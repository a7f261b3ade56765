//! Many keys at a time.

use std::collections::BTreeMap;

use super::Client;

/// Keys and their values; `None` stands for a miss.
pub type Data = BTreeMap<String, Option<String>>;

pub fn data(count: usize) -> Data {
    (0..count).map(|i| (format!("key:{i}"), Some(format!("value {i}")))).collect()
}

impl Client {
    /// Sets or deletes each key.
    #[track_caller]
    pub fn write_all(&mut self, data: &Data, flags: u32, ttl: i64) {
        for batch in data.iter().collect::<Vec<_>>().chunks(200) {
            let commands = batch.iter().map(|(key, value)| match value {
                Some(value) => format!("set {key} {flags} {ttl} {}\r\n{value}\r\n", value.len()),
                None => format!("delete {key}\r\n"),
            });
            self.send(commands.collect::<String>());
            for (key, _) in batch {
                let reply = self.line();
                assert!(["STORED", "DELETED", "NOT_FOUND"].contains(&&*reply), "{key}: {reply}");
            }
        }
    }

    /// What each of the keys holds.
    #[track_caller]
    pub fn read_all(&mut self, data: &Data) -> Data {
        let mut read = Data::new();
        for batch in data.keys().cloned().collect::<Vec<_>>().chunks(200) {
            let found = self.fetch(&format!("get {}", batch.join(" "))).unwrap();
            let text = |key| found.get(key).map(|v| String::from_utf8_lossy(&v.data).into_owned());
            read.extend(batch.iter().map(|key| (key.clone(), text(key))));
        }
        read
    }

    #[track_caller]
    pub fn assert_reads(&mut self, data: &Data) {
        let read = self.read_all(data);
        let wrong: Vec<_> = read.iter().filter(|(key, value)| data[*key] != **value).collect();
        assert!(wrong.is_empty(), "{} keys are wrong, such as {:?}", wrong.len(), wrong[0]);
    }

    /// How many of the keys have an item, whatever it holds.
    pub fn count_held(&mut self, data: &Data) -> usize {
        self.read_all(data).values().flatten().count()
    }

    /// The seconds that an item has left: -1 for ever, `None` if it is missing.
    pub fn ttl(&mut self, key: &str) -> Option<i64> {
        Some(self.ask(&format!("mg {key} t")).strip_prefix("HD t")?.parse().unwrap())
    }

    pub fn stat(&mut self, name: &str) -> u64 {
        self.stats()[name].parse().unwrap()
    }
}
