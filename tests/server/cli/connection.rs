use tokio::net::TcpSocket;

use super::*;
use crate::support::Certificate;

const EVERY_COMMAND: [&[&str]; 7] = [
    &["sub", "k"],
    &["rep", "k", "x"],
    &["psub", "k"],
    &["push", "q", "x"],
    &["call", "q", "x"],
    &["queues"],
    &["work", "q", "--", "cat"],
];

/// A port that is ours and refuses connections, for as long as the socket lives.
fn dead_port() -> (TcpSocket, String) {
    let socket = TcpSocket::new_v4().unwrap();
    socket.bind("127.0.0.1:0".parse().unwrap()).unwrap();
    let address = socket.local_addr().unwrap().to_string();
    (socket, address)
}

#[tokio::test]
async fn a_server_that_is_down_takes_one_line_to_say() {
    let (server, (_held, dead)) = (Server::start().await, dead_port());
    for words in EVERY_COMMAND {
        let ended = Running::of(command(&server, words).env("ESUB_SERVER", &dead)).end().await;
        ended.assert_failed(3, &format!("error: cannot reach http://{dead}: Connection refused\n"));
    }
    let ended = run(&server, &["queues", "--json", "--server", &dead]).await;
    assert_eq!(serde_json::from_str::<Value>(&ended.stderr).unwrap()["exit"], 3);
}

#[tokio::test]
async fn a_wrong_or_missing_token_takes_one_line_to_say() {
    let server = Server::with(&[("ESUB_API_TOKEN", "api"), ("ESUB_ADMIN_TOKEN", "admin")]).await;
    let with = async |words, name, token| {
        Running::of(command(&server, words).env(name, token)).end().await
    };
    for words in EVERY_COMMAND {
        run(&server, words).await.assert_failed(4, "error: Missing API token (ESUB_API_TOKEN)");
        with(words, "ESUB_API_TOKEN", "no").await.assert_failed(4, "Wrong API token");
    }
    assert_eq!(with(&["push", "q", "x"], "ESUB_API_TOKEN", "api").await.code, 0);
    with(&["queues"], "ESUB_API_TOKEN", "api").await.assert_failed(4, "ESUB_ADMIN_TOKEN");
    assert_eq!(with(&["queues"], "ESUB_ADMIN_TOKEN", "admin").await.code, 0);
}

#[tokio::test]
async fn a_dead_server_in_the_list_is_passed_over() {
    let (mut first, second, (_held, dead)) =
        (Server::start().await, Server::start().await, dead_port());
    let list = format!("{dead},{},{}", first.address, second.address);
    assert_eq!(run(&first, &["push", "q", "x", "--server", &list]).await.said(), (0, "1\n", ""));
    let sub = start(&first, &["sub", "k", "--server", &list]);
    first.until_held("/sub/k").await;
    first.kill().await;
    second.until_held("/sub/k").await;
    second.post("/rep/k", "moved").await;
    assert_eq!(sub.end().await.said(), (0, "moved", ""));
}

#[tokio::test]
async fn connect_wait_outlasts_a_server_that_starts_late() {
    let server = Server::start().await;
    let (mut push, mut pushing) =
        (command(&server, &["push", "q", "x", "--connect-wait", "1m"]), None);
    let _server = restart(server, async {
        let line = pushing.insert(Running::of(&mut push)).error_line().await;
        assert!(line.starts_with("warning: cannot reach"), "{line}");
    })
    .await;
    assert_eq!(pushing.unwrap().end().await.said(), (0, "1\n", ""));
}

#[tokio::test]
async fn esubs_variables_name_the_server_and_a_servers_settings_do_no_harm() {
    let server = Server::start().await;
    let sub = server.sub("k?token=t").await;
    let mut rep = command(&server, &["rep", "k", "x"]);
    rep.env("ESUB_SERVER", "").env("ESUB_SERVICE_PORT", server.address.port().to_string());
    rep.envs([("ESUB_SERVICE_HOST", "127.0.0.1"), ("ESUB_PROTOCOL", "http"), ("ESUB_TOKEN", "t")]);
    rep.envs([("ESUB_PORT", "http"), ("ESUB_MAX_BODY", "lots"), ("ESUB_TLS_CERT", "missing")]);
    assert_eq!(Running::of(&mut rep).end().await.said(), (0, "", ""));
    assert_eq!(sub.await.unwrap().text(), "x");
    Running::of(rep.env("ESUB_PROTOCOL", "ftp")).end().await.assert_failed(2, "ESUB_PROTOCOL");
    let ended = Running::of(rep.env("ESUB_SERVER", "a:b")).end().await;
    assert!(ended.code == 2 && ended.stderr.starts_with("error: ESUB_SERVER: "), "{ended:?}");
}

#[tokio::test]
async fn tls_needs_a_certificate_that_is_trusted() {
    let certificate = Certificate::new();
    let server = Server::with(&certificate.settings()).await;
    let url = format!("https://{}", server.address);
    run(&server, &["queues", "-s", &url]).await.assert_failed(3, "certificate");
    run(&server, &["queues", "-s", &url, "--ca-file", "none"]).await.assert_failed(2, "none");
    let secure = |words: &[&str]| {
        start(&server, &[words, &["-s", &url, "--ca-file", &certificate.cert_path]].concat())
    };
    let psub = secure(&["psub", "k", "-n1"]);
    eventually("the psub is there", async || secure(&["rep", "k", "x"]).end().await.code == 0)
        .await;
    assert_eq!(psub.end().await.said(), (0, "x\n", ""));
}

#[tokio::test]
async fn pem_files_are_read_as_windows_saves_them() {
    let certificate = Certificate::new();
    let windows =
        |path| format!("\u{feff}{}", std::fs::read_to_string(path).unwrap()).replace('\n', "\r\n");
    let key = windows(&certificate.key_path)
        .encode_utf16()
        .flat_map(u16::to_le_bytes)
        .collect::<Vec<_>>();
    std::fs::write(&certificate.key_path, key).unwrap();
    std::fs::write(&certificate.cert_path, windows(&certificate.cert_path)).unwrap();
    let server = Server::with(&certificate.settings()).await;
    let url = format!("https://{}", server.address);
    let ended =
        run(&server, &["push", "q", "x", "-s", &url, "--ca-file", &certificate.cert_path]).await;
    assert_eq!(ended.said(), (0, "1\n", ""));
}

#[tokio::test]
async fn bash_completes_commands_and_flags() {
    let server = Server::start().await;
    let script = run(&server, &["completions", "bash"]).await.said().1.to_owned();
    let file = server.folder.path().join("esubd.bash");
    std::fs::write(&file, script).unwrap();
    let complete = r#"source "$0"; COMP_WORDS=(esubd work --conc); COMP_CWORD=2
        _esubd esubd --conc work; echo "${COMPREPLY[@]}""#;
    let ended = Running::of(Command::new("bash").args(["-c", complete]).arg(file)).end().await;
    assert_eq!(ended.said(), (0, "--concurrency\n", ""));
}
