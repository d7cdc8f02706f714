#!/usr/bin/env escript
%% Erlang/OTP's TLS on loopback, for one handshake: tls_server.escript CERTIFICATE KEY
%% It prints its port, and then the server name that it got or why the handshake failed.
main([Certificate, Key]) ->
    ok = ssl:start(),
    {ok, Listener} = ssl:listen(0, [{ip, {127, 0, 0, 1}}, {certfile, Certificate}, {keyfile, Key}, {log_level, none}]),
    {ok, {_, Port}} = ssl:sockname(Listener),
    io:format("~b~n", [Port]),
    {ok, Accepted} = ssl:transport_accept(Listener, 60000),
    case ssl:handshake(Accepted, 60000) of
        {ok, Socket} -> io:format("~p~n", [ssl:connection_information(Socket, [sni_hostname])]);
        Failure -> io:format("~p~n", [Failure])
    end.
