#!/usr/bin/env escript
%% Erlang/OTP's Diameter as a relay on loopback: relay.escript NAME PORT BMSC_PORT
%% It keeps RFC 3539's REOPEN. Its watchdog timer is the shortest that it allows, so that lasts 8 to 16 s.
-module(relay).
-mode(compile).
-export([main/1, peer_up/3, peer_down/3, pick_peer/4, prepare_request/3, prepare_retransmit/3]).
-export([handle_answer/4, handle_error/4, handle_request/3]).

-define(LOOPBACK, {127, 0, 0, 1}).

main([Name, Port, BmscPort]) ->
    ok = diameter:start(),
    Identity = [{'Origin-Host', Name}, {'Origin-Realm', "example.net"}, {'Vendor-Id', 0}, {'Product-Name', "OTP"}],
    Relaying = [{'Auth-Application-Id', [16#FFFFFFFF]}, {application, [{dictionary, diameter_gen_relay}, {module, ?MODULE}]}],
    ok = diameter:start_service(relay, Identity ++ Relaying),
    true = diameter:subscribe(relay),
    add(listen, [{ip, ?LOOPBACK}, {port, list_to_integer(Port)}, {reuseaddr, true}]),
    add(connect, [{raddr, ?LOOPBACK}, {rport, list_to_integer(BmscPort)}]),
    report().

add(Role, Socket) ->
    {ok, _} = diameter:add_transport(relay, {Role, [{watchdog_timer, 6000}, {transport_config, Socket}]}).

report() ->
    receive
        {diameter_event, relay, {watchdog, _, _, {From, To}, _}} -> io:format("~s to ~s~n", [From, To]);
        _ -> ok
    end,
    report().

%% There are only two peers, so a request goes to the one that did not send it.
handle_request(_, _, {_, Capabilities}) ->
    {_, Sender} = element(2, Capabilities),
    {relay, [{filter, {neg, {host, Sender}}}]}.
pick_peer([Other | _], _, _, _) -> {ok, Other}.

peer_up(_, _, State) -> State.
peer_down(_, _, State) -> State.
prepare_request(Packet, _, _) -> {send, Packet}.
prepare_retransmit(Packet, _, _) -> {send, Packet}.
handle_answer(Packet, _, _, _) -> Packet.
handle_error(Reason, _, _, _) -> {error, Reason}.
