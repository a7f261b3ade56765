//! The page for people. It loads nothing from elsewhere, and draws itself from `/status`.

use super::response::{Response, ok};

pub fn respond(path: &str) -> Option<Response> {
    Some(match path {
        "/" => ok("text/html; charset=utf-8", include_str!("index.html")),
        "/page.css" => ok("text/css; charset=utf-8", include_str!("page.css")),
        "/page.js" => ok("text/javascript; charset=utf-8", include_str!("page.js")),
        _ => return None,
    })
}
