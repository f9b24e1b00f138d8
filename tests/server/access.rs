//! The API and admin tokens, and origins.

use crate::support::Server;

const PAGE: (&str, &str) = ("origin", "https://app.example");

#[tokio::test]
async fn a_websocket_may_carry_the_api_token_in_its_query() {
    let server = Server::with(&[("ESUB_API_TOKEN", "api key\n")]).await;
    for path in ["/psub/k", "/psub/k?access_token=wrong", "/prep?token=api+key"] {
        let refusal = server.try_socket(path, &[]).await.unwrap_err();
        assert_eq!((refusal.status, refusal.header("www-authenticate")), (401, Some("Bearer")));
    }
    let mut psub = server.socket("/psub/k?access_token=api%20key").await;
    assert_eq!(server.post("/rep/k?access_token=api%20key", "no").await.status, 401);
    let rep = server.send("POST /rep/k", &[("authorization", "bearer api key")], "yes").await;
    assert_eq!((rep.status, &*psub.text().await), (200, "yes"));
}

#[tokio::test]
async fn no_body_is_awaited_from_a_client_without_the_token() {
    let server = Server::with(&[("ESUB_API_TOKEN", "api")]).await;
    for (path, status) in
        [("/ping", 200), ("/ready", 200), ("/", 404), ("/dashboard", 401), ("/docs", 401)]
    {
        let mut stranger = server.raw().await;
        stranger.write(format!("GET {path} HTTP/1.1\r\nContent-Length: 100000\r\n\r\n")).await;
        assert_eq!(stranger.answer().await.status, status, "{path}");
    }
}

#[tokio::test]
async fn an_admin_token_alone_guards_only_admin_routes() {
    let server = Server::with(&[("ESUB_ADMIN_TOKEN", "admin")]).await;
    assert_eq!(server.get("/info").await.status, 200);
    assert_eq!(server.get("/keys").await.status, 401);
    assert_eq!(
        server.send("GET /keys", &[("authorization", "Bearer admin")], "").await.status,
        204
    );
}

#[tokio::test]
async fn a_listed_origin_can_preflight_and_read_errors() {
    let origins = ("ESUB_CORS_ORIGINS", "https://other.example, https://App.example/");
    let server = Server::with(&[origins, ("ESUB_API_TOKEN", "api")]).await;
    let wanted = ("access-control-request-headers", "authorization,esub-token");
    let preflight = server.send("OPTIONS /rep/k", &[PAGE, wanted], "").await;
    assert_eq!(preflight.status, 204);
    assert_eq!(preflight.header("access-control-allow-origin"), Some(PAGE.1));
    assert_eq!(preflight.header("access-control-allow-headers"), Some(wanted.1));
    assert!(preflight.header("access-control-allow-methods").unwrap().contains("POST"));

    let error = server.send("POST /rep/k", &[PAGE], "").await;
    assert_eq!((error.status, error.header("access-control-allow-origin")), (401, Some(PAGE.1)));
    assert_eq!(error.header("vary"), Some("origin"));
    let stranger = server.send("OPTIONS /rep/k", &[("origin", "https://evil.example")], "").await;
    assert_eq!(stranger.header("access-control-allow-origin"), None);
}

#[tokio::test]
async fn admin_routes_refuse_a_foreign_origin() {
    let server = Server::start().await;
    let own = format!("http://{}", server.address);
    for (origin, status) in [(PAGE.1, 403), ("null", 403), ("http://127.0.0.1:1", 403), (&own, 204)]
    {
        assert_eq!(server.send("GET /keys", &[("origin", origin)], "").await.status, status);
    }
    let rep = server.send("POST /rep/k", &[PAGE], "").await;
    assert_eq!((rep.status, rep.header("access-control-allow-origin")), (404, None));
}
